// The time from the click in Prune Layer to the new mask on screen, on SmolLM2 with its statistics cached.
import { EditorPage } from '../workbench/pages/editor';

const LAYERS = ['attn_k', 'attn_output', 'ffn_up', 'ffn_down'];
const BLOCKS = [0, 1, 2, 3, 4];

/** In the editor's page: resolves with the time at which the mask of a new result is drawn. */
function whenMaskIsDrawn() {
  return new Promise((resolve) => {
    const drawn =
      '[data-testid=layer-view][data-result][data-view=mask][aria-busy=false] [data-testid=heatmap][data-state=drawn]';
    new MutationObserver(() => document.querySelector(drawn) && resolve(Date.now())).observe(document.body, {
      attributes: true,
      subtree: true,
    });
  });
}

async function timePruning(workbench, editor, name) {
  await editor.select(name);
  await editor.drawn();
  await workbench.rightClick(editor.heatmap.canvas, 'Prune Layer…');
  await workbench.pick(/^SparseGPT$/);
  await workbench.quickInput.getByText('2:4', { exact: true }).waitFor();
  await workbench.page.waitForTimeout(500);
  const clicked = workbench.page.evaluate(
    () => new Promise((resolve) => addEventListener('click', () => resolve(Date.now()), { capture: true, once: true })),
  );
  const drawn = editor.frame.evaluate(whenMaskIsDrawn);
  await workbench.pick(/^2:4$/);
  return (await drawn) - (await clicked);
}

/** The first layer is not timed: it calibrates, and starts the workers. */
export async function benchPruning(workbench) {
  const editor = new EditorPage(await workbench.openFile('model.gguf'));
  await editor.select(`blk.${BLOCKS.at(-1)}.attn_q.weight`);
  await workbench.rightClick(editor.heatmap.canvas, 'Prune Layer…');
  await workbench.pick(/^SparseGPT$/);
  await workbench.pick(/^2:4$/);
  await editor.compressed();
  await editor.showView('mask');
  console.log('| layer | ms, median | ms, each |\n|---|--:|---|');
  for (const layer of LAYERS) {
    const times = [];
    for (const block of BLOCKS) times.push(await timePruning(workbench, editor, `blk.${block}.${layer}.weight`));
    console.log(`| \`${layer}\` | ${times.toSorted((a, b) => a - b)[times.length >> 1]} | ${times.join(', ')} |`);
  }
}
