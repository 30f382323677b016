import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { formatFigure } from '../../src/protocol/format';
import { commandLine } from '../support/cli';
import { SAMPLE_MODEL } from '../support/engine';
import { root, scratchFolder } from '../support/needs';
import { EditorPage } from './pages/editor';
import { openWorkbench } from './support/workbench';

const LAYER = 'model.layers.3.mlp.up_proj.weight';

const scratch = scratchFolder();
const folder = join(scratch, 'model');
let workbench;
let editor;

const look = (name) => workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', `training ${name}.png`) });
const steps = () => workbench.pane('Steps').locator('.monaco-list-row .label-name').allInnerTexts();

/** Fills in Prune Layer up to its last row, and returns what the estimate said. */
async function start(method, options, last) {
  await workbench.rightClick(editor.heatmap.canvas, 'Prune Layer…');
  await workbench.pick(new RegExp(`^${method}$`), method);
  for (const [key, value] of Object.entries(options)) {
    await workbench.pick(new RegExp(`^\\s*${key}`), key);
    await workbench.enter(new RegExp(key), value);
  }
  await workbench.pick(last);
  const dialog = workbench.page.locator('.monaco-dialog-box');
  const estimate = await dialog.innerText();
  await dialog.getByRole('button', { name: 'Run' }).click();
  return estimate;
}

beforeAll(async () => {
  cpSync(SAMPLE_MODEL, folder, { recursive: true });
  const recipe = { version: 1, checkpoint: '.', calibration: { samples: 8, length: 64 }, steps: [] };
  writeFileSync(join(folder, 'model.safetensors.sparselens.json'), JSON.stringify(recipe));
  workbench = await openWorkbench(folder, { settings: { 'sparselens.measureOnOpenSeconds': 0 } });
  editor = new EditorPage(await workbench.openFile('model.safetensors'));
  await editor.select(LAYER);
  await editor.drawn();
});
afterAll(() => workbench?.close());
afterEach(({ task }) => task.result.state === 'fail' && look('failed'));

test('a run states its cost, draws its loss, stops early, and leaves learned scores', async () => {
  const estimate = await start('CAST', { iterations: '100000', learningRate: '0.002' }, /^2:4$/);
  expect(estimate).toMatch(/This takes about .* of memory/);
  await expect
    .poll(async () => (await editor.series('activity-curve'))?.[0].length, { timeout: 60_000 })
    .toBeGreaterThan(10);
  await look('running');
  await editor.command('stopEarly').click();
  await editor.compressed();
  expect(await editor.figures()).toMatchObject({ sparsity: 0.5 });

  await editor.showView('importance');
  await editor.choose('score', 'learned');
  await editor.drawn();
  expect(await editor.heatmap.element.getAttribute('data-field')).toBe('learned');
  await look('scores');
});

test('a run that ends worse offers its start, and undo goes back through both', async () => {
  const resultOf = () => editor.layer.getAttribute('data-result');
  const before = await resultOf();
  await start('Distillation', { iterations: '2', learningRate: '10' }, /Run/);
  const toast = workbench.toasts().filter({ hasText: 'distill ended worse than it began' });
  await toast.waitFor();
  await expect.poll(resultOf).not.toBe(before);
  const wrecked = await resultOf();
  await editor.drawn();
  expect(await editor.heatmap.element.getAttribute('data-field')).toBe('learned');
  await editor.showView('structure');
  await look('worse');
  await toast.getByRole('button', { name: 'Keep the Start' }).click();
  await expect.poll(resultOf).toBe(before);
  await expect.poll(steps).toEqual(['cast 2:4', 'distill unless worse']);

  await workbench.page.locator('.tab.active').click();
  for (const result of [wrecked, before, null]) {
    await workbench.page.keyboard.press('Control+Z');
    await expect.poll(resultOf).toBe(result);
  }
  expect(workbench.crashes).toEqual([]);
});

test('auto states its budget, and leaves the steps that it chose as one entry of the undo history', async () => {
  await expect.poll(steps).toEqual([]);
  expect(await start('Auto', { timeBudget: '3' }, /^2:4$/)).toContain('This takes up to 3 s');
  await expect.poll(async () => (await steps()).length).toBeGreaterThan(0);
  const chosen = await steps();
  expect(chosen[0]).toMatch(/ 2:4$/);
  expect(chosen.join()).not.toContain('auto');
  await expect.poll(() => editor.layer.getByTestId('layer-method').innerText()).toContain(chosen[0].split(' ')[0]);
  await look('auto');
  await workbench.page.locator('.tab.active').click();
  await workbench.page.keyboard.press('Control+Z');
  await expect.poll(steps).toEqual([]);
});

test("the tree shows the command line's Fisher saliencies", async () => {
  const { measure, layers } = commandLine(scratch).json(
    'sensitivity',
    folder,
    '--fisher',
    '--samples',
    8,
    '--length',
    64,
  );
  expect(measure).toBe('Fisher saliency');
  const worst = layers.reduce((a, b) => (b.sensitivity > a.sensitivity ? b : a));
  await workbench.command('SparseLens: Measure Sensitivity…');
  await workbench.pick(/^Fisher$/);
  await editor.frame.getByText('Fisher saliency at wanda 50%').first().waitFor();
  await editor.activity.waitFor({ state: 'hidden' });
  await editor.mapCell(worst.name).click();
  await expect
    .poll(async () => (await workbench.scanTree('Layers')).join('\n'))
    .toContain(`${worst.name.split('.').at(-2)} ${formatFigure(worst.sensitivity)}`);
  await look('fisher');
});
