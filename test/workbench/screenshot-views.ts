// How each view of the screenshots is brought on screen. Its tab stays open, so only the `first` time does any work.
import { BudgetPage } from './pages/budget';
import { ComparePage } from './pages/compare';
import { ComparisonPage } from './pages/comparison';
import { MethodsPage } from './pages/methods';
import { PromptPage } from './pages/prompt';

/** How long whole-model work may take. */
export const WORK = { timeout: 1_800_000 };

const showTab = ({ workbench }, title) => workbench.page.locator('.tab', { hasText: title }).first().click();

async function showLayer(scene, layer, view) {
  const { editor, model, panel } = scene;
  await showTab(scene, model.file);
  if (model.prompt) await panel.frame.getByRole('tab').first().click();
  await editor.mapCell(model[layer]).click();
  await editor.selected(model[layer]);
  await editor.showView(view);
  await (view === 'structure' || view === 'curve' ? panel.selected(model[layer]) : editor.drawn());
}

/** Opens the Budget tab if it is not open, for a kind of budget and an allocation. */
async function showBudget(scene, kind, allocate, method) {
  await scene.workbench.command('SparseLens: Plan a Budget');
  const budget = await BudgetPage.of(scene.workbench);
  if ((await budget.page.getAttribute('data-kind')) !== kind) await budget.frame.getByTestId(`kind-${kind}`).click();
  await budget.settled({ 'data-kind': kind });
  await budget.choose('budget-method', method);
  await budget.set('allocate', allocate);
  return budget;
}

/** One that returns false has nothing to show for the model. */
export const VIEWS = {
  weights: (scene) => showLayer(scene, 'pruned', 'weights'),
  mask: (scene) => showLayer(scene, 'pruned', 'mask'),
  error: (scene) => showLayer(scene, 'pruned', 'error'),
  change: (scene) => showLayer(scene, 'pruned', 'change'),
  async importance(scene) {
    await showLayer(scene, 'pruned', 'importance');
    await scene.editor.heatmap.showRegion({ top: 0, left: 0, rows: 60, cols: 96 });
  },
  structure: (scene) => showLayer(scene, 'wrapped', 'structure'),
  factors: (scene) => showLayer(scene, 'corrected', 'structure'),

  async curve(scene, first) {
    const { workbench, editor } = scene;
    await showLayer(scene, 'pruned', 'curve');
    if (!first) return;
    await editor.command('measureCurves').click();
    await workbench.pick(/^Sparsities$/);
    await workbench.pick(/^Wanda$/, 'wanda');
    await editor.frame.getByTestId('curves').waitFor(WORK);
    await editor.activity.waitFor({ ...WORK, state: 'hidden' });
  },

  async budget(scene, first) {
    const budget = await showBudget(scene, 'sparsity', 'dp', 'wanda');
    await budget.slider.fill('60');
    if (first) await budget.pin(scene.model.wrapped, 0, 'dense');
    await budget.mapCell(scene.model.pruned).click();
  },

  async size(scene) {
    await showBudget(scene, 'size', 'owl', 'rtn');
  },

  async methods(scene, first) {
    const { workbench } = scene;
    if (!first) return showTab(scene, 'Methods:');
    await showLayer(scene, 'wrapped', 'weights');
    await workbench.command('SparseLens: Compare Methods…');
    const methods = await MethodsPage.of(workbench);
    await methods.toggle('4 bits');
    const pruners = ['magnitude', 'wanda', 'nowag', 'sparsegpt', 'alps'].map((id) => `${id} 2:4`);
    await methods.run([...pruners, 'rtn 4 bits', 'gptq 4 bits']);
    return methods.frame.locator('.trials').evaluate((table) => table.scrollTo(0, 0));
  },

  async checkpoints(scene, first) {
    const { workbench, model } = scene;
    if (!first) return showTab(scene, '↔');
    const comparison = await ComparisonPage.open(workbench, model.file, model.other);
    // The panel was made anew after the Explorer had taken its place.
    scene.panel = new ComparePage(await workbench.compareFrame());
    await comparison.select(model.pruned);
    await comparison.showView('change');
    return comparison.drawn();
  },

  async prompt(scene, first) {
    const { model, panel } = scene;
    if (!model.prompt) return false;
    await showTab(scene, model.file);
    scene.workbench.page.setDefaultTimeout(WORK.timeout);
    const prompt = new PromptPage(panel.frame);
    await (first ? prompt.start(model.prompt, 16) : panel.frame.getByTestId('compare-prompt').click());
    return prompt.finished();
  },
};
