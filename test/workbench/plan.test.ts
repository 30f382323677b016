// The walkthrough, curves, budgets, the tree and VS Code's manners in a real workbench, against the engine's numbers.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { previewHandlers } from '../../src/engine/budget/preview';
import { formatFigure } from '../../src/protocol/format';
import { BIT_LEVELS } from '../../src/protocol/levels';
import { commandLine } from '../support/cli';
import { recipeOf, SAMPLE_MODEL, testEngine, writeMatrices } from '../support/engine';
import { gaussian } from '../support/layers';
import { root, scratchFolder } from '../support/needs';
import { BudgetPage } from './pages/budget';
import { ComparePage } from './pages/compare';
import { EditorPage } from './pages/editor';
import { openWorkbench } from './support/workbench';

const layer = (block, kind) => `model.layers.${block}.${kind.length > 1 ? 'mlp' : 'self_attn'}.${kind}_proj.weight`;

const scratch = scratchFolder();
const folder = join(scratch, 'models');
const saved = join(folder, 'model.safetensors.sparselens.json');
const other = join(folder, 'other.safetensors');
const { ask } = testEngine(join(scratch, 'cache'));
const recipe = recipeOf(folder, [], { samples: 3, length: 64 });
let workbench;
let editor;

const near = (value) => expect.closeTo(value, 3 - Math.ceil(Math.log10(Math.abs(value) || 1)));
const steps = () => workbench.pane('Steps').locator('.monaco-list-row .label-name').allInnerTexts();
const tab = (name) => workbench.page.locator('.tab', { hasText: name });
const fits = (frame) => frame.evaluate(() => document.body.scrollWidth <= innerWidth);

/** The controls that a screen reader would announce without a name. */
async function unnamedIn(frame) {
  const tree = await frame.locator('body').ariaSnapshot();
  expect(tree).toMatch(/button "/);
  return tree.match(/- (button|tab|slider|combobox|textbox|checkbox|listbox|grid|img)(?! ")\b.*/g) ?? [];
}

beforeAll(async () => {
  cpSync(SAMPLE_MODEL, folder, { recursive: true });
  writeFileSync(saved, JSON.stringify(recipe));
  writeMatrices(other, { 'first.weight': gaussian(8, 16, 1) });
  const settings = {
    'sparselens.measureOnOpenSeconds': 0,
    'sparselens.threads': 1,
    'sparselens.evaluation.windows': 1,
  };
  workbench = await openWorkbench(folder, { settings });
});
afterAll(() => workbench?.close());
afterEach(async ({ task }) => {
  if (task.result.state === 'fail')
    await workbench.page.screenshot({
      path: join(root, '.cache', 'screenshots', `failed ${task.name.slice(0, 30)}.png`),
    });
});

const walkthroughDone = () =>
  workbench.page
    .locator('.getting-started-step .codicon.complete')
    .evaluateAll((all) => all.map((icon) => icon.dataset.doneStepId.split('#')[2]));

test('the welcome view leads to the walkthrough, whose first step opens the sample model and completes', async () => {
  expect(await (await workbench.compareFrame()).getByTestId('notice').innerText()).toMatch(/checkpoint/i);
  await workbench.pane('Layers').getByText('Take the walkthrough').click();
  await workbench.page.locator('.getting-started-step').getByText('Open the Sample Model', { exact: true }).click();
  expect(await (await workbench.editorFrame()).getByTestId('model-name').innerText()).toBe('sample-model');
  await expect.poll(walkthroughDone).toEqual(['open']);
  await workbench.command('View: Close All Editors');
  editor = new EditorPage(await workbench.openFile('model.safetensors'));
});

test("the Curve view draws the engine's curves, the selected layer's first", async () => {
  await editor.select(layer(1, 'v'));
  await editor.showView('curve');
  await editor.command('measureCurves').click();
  await workbench.pick(/^Bit widths$/);
  await workbench.pick(/./, 'rtn');
  const { layers } = await ask('curves', { recipe, levels: BIT_LEVELS });
  const drawnAs = (name) => layers.find((own) => own.name === name).curve.map(near);
  await editor.frame.locator('[data-testid=curves][data-series]').waitFor();
  await expect
    .poll(async () => (await editor.series('curves')).flat().filter(Boolean).length)
    .toBe(28 * BIT_LEVELS.length);
  expect((await editor.series('curves')).slice(0, 4)).toEqual([1, 0, 2, 3].map((block) => drawnAs(layer(block, 'v'))));
  await editor.select(layer(3, 'down'));
  await expect.poll(async () => (await editor.series('curves'))[0]).toEqual(drawnAs(layer(3, 'down')));
});

describe('the tree', () => {
  const rows = async () => (await workbench.scanTree('Layers')).map((label) => label.split(' ').slice(0, 2).join(' '));
  async function arrange(command, choice) {
    // A question that closes hands the focus to the webview, which takes it late and would close the palette.
    await workbench.quickInput.waitFor({ state: 'hidden' });
    await workbench.page.waitForTimeout(500);
    await workbench.pane('Layers').locator('.pane-header').focus();
    await workbench.command(`SparseLens: ${command} Layers…`);
    await (command === 'Filter' ? workbench.enter(/names contain/, choice) : workbench.pick(new RegExp(`^${choice}$`)));
  }

  test('groups by kind, filters and sorts', async () => {
    await workbench.command('SparseLens: Measure Sensitivity…');
    await workbench.pick(/^Quick$/);
    const { layers } = await ask('sensitivity', { recipe });
    const worstFirst = (list) =>
      list
        .toSorted((a, b) => b.sensitivity - a.sensitivity)
        .map(({ name, sensitivity }) => `${name.replace('.weight', '')} ${formatFigure(sensitivity)}`);
    const kinds = ['q', 'k', 'v', 'o', 'gate', 'up', 'down'].map((name) => ({
      name,
      sensitivity: layers
        .filter((own) => own.name.includes(`.${name}_`))
        .reduce((sum, own) => sum + own.sensitivity / 4, 0),
    }));
    await arrange('Group', 'kind');
    await expect.poll(async () => (await rows()).filter((row) => !row.startsWith('model'))).toEqual(worstFirst(kinds));
    await arrange('Group', 'none');
    await arrange('Filter', '0.SELF');
    await expect.poll(rows).toEqual(worstFirst(layers.filter(({ name }) => name.includes('0.self'))));
    await arrange('Sort', 'size');
    await expect
      .poll(async () => (await rows()).map((row) => row.match(/(.)_proj/)[1]).join(''))
      .toMatch(/^(qo|oq)(kv|vk)$/);
  });

  test('prunes a multiple selection as one step', async () => {
    const [k, o] = ['k', 'o'].map((kind) => workbench.treeRow('Layers', new RegExp(`${kind}_proj`)));
    await k.click();
    await o.click({ modifiers: ['ControlOrMeta'] });
    await workbench.rightClick(o, 'Prune Layer…');
    await workbench.pick(/^Magnitude/, 'magnitude');
    await workbench.pick(/^2:4$/);
    await expect.poll(steps).toEqual(['magnitude 2:4']);
    const pruned = (await workbench.scanTree('Layers')).filter((label) => label.includes('2:4 magnitude'));
    expect(pruned.map((label) => label.match(/(.)_proj/)[1]).sort()).toEqual(['k', 'o']);
    await arrange('Filter', 'nothing');
    await workbench.pane('Layers').getByText('No layer to show.').waitFor();
    await arrange('Filter', '');
  });
});

describe('Budget', () => {
  let budget;

  async function planned(step, asked) {
    const { basis } = await ask('budgetBasis', { recipe, step });
    const { layers } = previewHandlers.shareOut({ basis, budget: asked });
    const values = layers.map(({ name, level }) => [name, asked.size ? level.bits : (level.sparsity ?? 0)]);
    return Object.fromEntries(
      values.filter(([, value]) => value !== undefined).map(([name, value]) => [name, near(value)]),
    );
  }

  beforeAll(async () => {
    await editor.command('planBudget').click();
    budget = await BudgetPage.of(workbench);
    await budget.choose('budget-method', 'wanda');
  });

  test.each(['uniform', 'owl', 'rmi', 'dp'])("previews the engine's %s allocation", async (allocate) => {
    await budget.set('allocate', allocate);
    expect(await budget.levels()).toEqual(await planned({ methods: ['wanda'], allocate }, { sparsity: 0.5 }));
  });

  test('follows the slider and a pin without measuring, and can be worked by keys and read aloud', async () => {
    await budget.activity.waitFor({ state: 'hidden' });
    await budget.activity.evaluate((strip) => {
      new MutationObserver(() => Object.assign(window, { worked: window.worked || !strip.hidden })).observe(strip, {
        attributes: true,
      });
    });
    await budget.slider.fill('59');
    await budget.slider.press('ArrowRight');
    await budget.pin(layer(0, 'down'), 0, 'dense');
    const asked = { sparsity: 0.6, pins: [{ layers: layer(0, 'down') }] };
    const levels = await budget.levels();
    expect(levels).toEqual(await planned({ methods: ['wanda'], allocate: 'dp' }, asked));
    expect((await budget.series('budget-chart'))[0].sort()).toEqual(Object.values(levels).sort());
    expect(await budget.figure('reached')).toBeCloseTo(0.6, 2);
    expect(await budget.frame.evaluate(() => Boolean(window.worked))).toBe(false);
    expect(await budget.slider.getAttribute('aria-valuetext')).toBe('60%');
    await expect.poll(() => unnamedIn(budget.frame)).toEqual([]);
  });

  test('applies one step that the command line reproduces, and shows its quality beside the dense one', async () => {
    const levels = await budget.levels();
    await budget.frame.getByTestId('budget-apply').click();
    await workbench.pick(/Built-in text/);
    const quality = await budget.frame.getByTestId('tried-quality').innerText();
    expect(await steps()).toEqual(['magnitude 2:4', 'wanda 60%, dp, 1 pin']);
    await tab('model.safetensors').click();
    await workbench.command('File: Save');
    await expect.poll(() => readFileSync(saved, 'utf8')).toContain('pins');
    const { layers } = commandLine(scratch).json('run', saved, '--threads', 1, '--out', 'out');
    expect(layers).toHaveLength(27);
    for (const { name, sparsity, error } of layers) {
      expect(Math.abs(sparsity - levels[name])).toBeLessThan(1 / 128);
      expect(Number(await editor.mapCell(name).getAttribute('data-value'))).toEqual(near(error));
    }
    const { dense, compressed } = await ask('evaluate', {
      recipe: await ask('readRecipe', { path: saved }),
      data: { samples: 1 },
    });
    expect(quality.match(/[\d.]+/g).map(Number)).toEqual([compressed, dense].map(({ perplexity }) => near(perplexity)));
    await workbench.command('Undo');
    await expect.poll(steps).toEqual(['magnitude 2:4']);
    await tab('Budget').click();
  });

  test('says when pins make it impossible, and takes them back', async () => {
    await budget.slider.press('End');
    await expect.poll(() => budget.frame.getByTestId('notice').innerText()).toMatch(/can be [\d.]+% at most/);
    await budget.frame.getByRole('button', { name: /^Unpin/ }).press('Enter');
    await expect.poll(() => budget.figure('reached')).toBeCloseTo(0.95, 2);
  });

  test('shares a size out as bit widths, with one for q, k and v', async () => {
    await budget.set('kind', 'size');
    await budget.pin(layer(2, 'k'), 0, '8 bits');
    const size = await budget.figure('asked');
    const levels = await budget.levels();
    const asked = { size, pins: [{ layers: layer(2, 'k'), bits: 8 }] };
    expect(levels).toEqual(await planned({ methods: ['gptq'], allocate: 'dp', size }, asked));
    expect([levels[layer(2, 'q')], levels[layer(2, 'v')]]).toEqual([8, 8]);
    expect(await budget.figure('reached')).toBeLessThanOrEqual(size);
  });

  test('fits a narrow window in high contrast, as does the side bar', async () => {
    await workbench.setTheme('contrast');
    await workbench.page.setViewportSize({ width: 700, height: 900 });
    const sideBar = await workbench.page.locator('.part.sidebar').boundingBox();
    const { mouse } = workbench.page;
    await mouse.move(sideBar.x + sideBar.width, 400);
    await mouse.down();
    await mouse.move(sideBar.x + 175, 400);
    await mouse.up();
    const panel = await workbench.compareFrame();
    await expect.poll(() => panel.evaluate(() => innerWidth)).toBeLessThan(190);
    for (const frame of [budget.frame, panel]) await expect.poll(() => fits(frame)).toBe(true);
    const background = (id) => budget.frame.getByTestId(id).evaluate((tab) => getComputedStyle(tab).backgroundColor);
    expect([await background('allocate-dp'), await background('allocate-owl')]).toEqual([
      'rgb(255, 255, 255)',
      'rgba(0, 0, 0, 0)',
    ]);
    await workbench.page.setViewportSize({ width: 1400, height: 900 });
  });
});

describe('manners', () => {
  test('the side bar follows the active one of two checkpoints, each with its own steps', async () => {
    const second = new EditorPage(await workbench.openFile('other.safetensors'));
    const panel = new ComparePage(await workbench.compareFrame());
    await second.selected('first.weight');
    await panel.selected('first.weight');
    await expect.poll(steps).toEqual([]);
    await tab('model.safetensors').click();
    await panel.selected(layer(2, 'k'));
    await expect.poll(steps).toEqual(['magnitude 2:4']);
    expect(await workbench.page.locator('.statusbar').innerText()).toContain('2/28 layers');
  });

  test('every control has a name, and no page loads anything by a local path', async () => {
    await editor.showView('weights');
    for (const frame of [editor.frame, await workbench.compareFrame()]) {
      // A spinner is named, but the picture inside it is not.
      await expect.poll(() => unnamedIn(frame)).toEqual([]);
      const sources = await frame.locator('[src], [href]').evaluateAll((all) => all.map((one) => one.src ?? one.href));
      expect(sources.filter((source) => !source.startsWith('data:')).map((source) => new URL(source).host)).toEqual(
        Array(2).fill(expect.stringMatching(/^vscode-remote\+/)),
      );
    }
  });

  test('a file that changes on disk is shown anew, also after it was broken', async () => {
    await tab('other.safetensors').click();
    const second = new EditorPage(await workbench.editorFrame());
    writeFileSync(other, 'no longer a checkpoint');
    await second.frame.getByTestId('notice').filter({ hasText: 'cannot be opened' }).waitFor();
    writeMatrices(other, { 'renamed.weight': gaussian(4, 32, 2) });
    await second.selected('renamed.weight');
    expect((await second.drawn()).shape).toEqual({ rows: 4, cols: 32 });
  });

  test("the walkthrough's steps have completed with the work", async () => {
    await workbench.command('Welcome: Open Walkthrough...');
    await workbench.pick(/SparseLens/, 'SparseLens');
    await expect.poll(walkthroughDone).toEqual(['open', 'prune', 'curves', 'budget']);
    expect(workbench.crashes).toEqual([]);
  });
});
