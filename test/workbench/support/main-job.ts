// The main job by mouse and keyboard, for any GGUF language model. What is shown is checked against the command line.
import { createHash } from 'node:crypto';
import { copyFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { openModel } from '../../../src/models/open';
import { formatFigure } from '../../../src/protocol/format';
import { commandLine } from '../../support/cli';
import { root, scratchFolder } from '../../support/needs';
import { ComparePage } from '../pages/compare';
import { EditorPage } from '../pages/editor';
import { openWorkbench } from './workbench';

const hashOf = (path) => createHash('sha256').update(readFileSync(path)).digest('hex');

async function keptIn(path, name) {
  const model = await openModel(path);
  const kept = Uint8Array.from(model.readMatrix(name).data, (value) => Number(value !== 0));
  await model.close();
  return kept;
}

/** `inEditor` and `inTree` are layers of blocks 0 and 1. `look(workbench, name)` is called at the views worth a picture. */
export function testMainJob({ checkpoint, inEditor, inTree, look = async () => {} }) {
  const scratch = scratchFolder();
  const folder = join(scratch, 'models');
  const file = basename(checkpoint);
  const model = join(folder, file);
  const { json } = commandLine(scratch);
  const expected = {};
  let workbench;
  let editor;
  let compare;

  const tab = () => workbench.page.locator('.tab.active');
  const isDirty = async () => (await tab().getAttribute('class')).split(' ').includes('dirty');
  const steps = () => workbench.pane('Steps').locator('.monaco-list-row .label-name').allInnerTexts();
  const short = (name) => name.split('.')[2];

  async function open() {
    editor = new EditorPage(await workbench.openFile(file));
    compare = new ComparePage(await workbench.compareFrame());
  }

  /** The mask, the figures of the editor and the panel, and the tree's row, all against the command line's result. */
  async function expectShown(name) {
    const { report, kept } = expected[name];
    await editor.selected(name);
    await editor.compressed();
    const drawn = await editor.drawnMask();
    expect(drawn.reduce((sum, one) => sum + one, 0)).toBe(Math.round(kept.length * (1 - report.sparsity)));
    expect(kept.filter((one, index) => one && !drawn[index])).toHaveLength(0);
    await compare.selected(name);
    await compare.compressed();
    for (const figures of [await editor.figures(), await compare.figures()]) {
      expect(figures).toMatchObject({
        error: report.error,
        sparsity: report.sparsity,
        bitsPerWeight: report.bitsPerWeight,
      });
    }
    await workbench.findRow('Layers', new RegExp(`^${short(name)} .*${report.structure} ${report.method}`));
  }

  beforeAll(async () => {
    mkdirSync(folder);
    copyFileSync(checkpoint, model);
    for (const [name, ...flags] of [
      [inEditor, '--method', 'sparsegpt', '--pattern', '2:4'],
      [inTree, '--method', 'nowag', '--sparsity', '0.65'],
    ]) {
      const [report] = json('compress', model, ...flags, '--layers', name, '--out', 'expected.gguf').layers;
      expected[name] = { report, kept: await keptIn(join(scratch, 'expected.gguf'), name) };
    }
    workbench = await openWorkbench(folder, { settings: { 'sparselens.confirmAboveSeconds': 30 } });
    await open();
  });
  afterAll(() => workbench?.close());
  afterEach(async ({ task }) => {
    if (task.result.state !== 'fail') return;
    await workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', `failed ${task.name}.png`) });
  });

  test('Prune Layer from a right-click on the heatmap', async () => {
    await editor.select(inEditor);
    await editor.drawn();
    await look(workbench, 'opened');
    await workbench.rightClick(editor.heatmap.canvas, 'Prune Layer…');
    await workbench.quickInput.getByText('SparseGPT', { exact: true }).waitFor();
    await look(workbench, 'methods');
    await workbench.pick(/^SparseGPT$/);
    await workbench.pick(/^2:4$/);
    await expectShown(inEditor);
    await expect.poll(isDirty).toBe(true);
  });

  test("the tree shows the engine's sensitivities, sorted either way", async () => {
    await workbench.command('SparseLens: Measure Sensitivity…');
    await workbench.pick(/^Quick$/);
    const layers = json('sensitivity', model, '--layers', 'blk.0.*').layers;
    await editor.activity.waitFor({ state: 'hidden', timeout: 600_000 });
    const rows = async () =>
      (await workbench.scanTree('Layers'))
        .filter((label) => !label.startsWith('block'))
        .map((label) => label.split(' ').slice(0, 2).join(' '));
    const labels = (list) => list.map(({ name, sensitivity }) => `${short(name)} ${formatFigure(sensitivity)}`);
    for (const [order, list] of [
      ['sensitivity', layers.toSorted((a, b) => b.sensitivity - a.sensitivity)],
      ['position', layers],
    ]) {
      await workbench.command('SparseLens: Sort Layers…');
      await workbench.pick(order);
      await expect.poll(rows).toEqual(labels(list));
      await look(workbench, `by-${order}`);
    }
  });

  test('Prune Layer from a right-click in the tree, with a typed sparsity', async () => {
    await (await workbench.findRow('Layers', /^block 0 /)).click();
    await (await workbench.findRow('Layers', /^block 1 /)).click();
    await workbench.rightClick(await workbench.findRow('Layers', new RegExp(`^${short(inTree)} `)), 'Prune Layer…');
    await expect
      .poll(() => workbench.quickInput.locator('.monaco-list-row').first().innerText())
      .toMatch(/SparseGPT.*last used/s);
    await workbench.pick(/^NoWag/, 'nowag');
    await workbench.quickInput.getByText('2:4', { exact: true }).waitFor();
    await workbench.pick(/^65%$/, '0.65');
    await expectShown(inTree);
    expect(await steps()).toEqual(['sparsegpt 2:4', 'nowag 65%']);
    await look(workbench, 'pruned');
  });

  test('undo and redo', async () => {
    await tab().click();
    await workbench.page.keyboard.press('Control+Z');
    await editor.compressed(false);
    await compare.compressed(false);
    await expect.poll(steps).toEqual(['sparsegpt 2:4']);
    await workbench.page.keyboard.press('Control+Shift+Z');
    await expectShown(inTree);
  });

  test('a long run states its cost, leaves the heatmaps usable, and changes nothing when cancelled', async () => {
    await workbench.rightClick(editor.heatmap.canvas, 'Prune Layer…');
    await workbench.pick(/^HASSLE-free/, 'hassle');
    await workbench.pick(/^\s*iterations/, 'iterations');
    await workbench.enter(/iterations/, '100000000');
    await workbench.pick(/^2:4$/);
    const dialog = workbench.page.locator('.monaco-dialog-box');
    expect(await dialog.innerText()).toMatch(/This takes about .* of memory and .* of disk for 1 layer/);
    await dialog.getByRole('button', { name: 'Run' }).click();
    const cancel = workbench.toasts().filter({ hasText: 'hassle-free' }).getByRole('button', { name: 'Cancel' });
    await cancel.waitFor();
    await editor.showView('importance');
    await editor.drawn();
    await look(workbench, 'running');
    await cancel.click();
    await editor.activity.waitFor({ state: 'hidden' });
    expect(await steps()).toEqual(['sparsegpt 2:4', 'nowag 65%']);
    await expectShown(inTree);
  });

  test('unsaved steps survive a reload of the window', async () => {
    await workbench.page.reload();
    await tab().filter({ hasText: file }).waitFor();
    await expect.poll(steps).toEqual(['sparsegpt 2:4', 'nowag 65%']);
    expect(await isDirty()).toBe(true);
  });

  test('save writes a recipe, and reopening runs it', async () => {
    await tab().click();
    await workbench.page.keyboard.press('Control+S');
    await expect.poll(isDirty).toBe(false);
    expect(JSON.parse(readFileSync(`${model}.sparselens.json`, 'utf8'))).toMatchObject({
      version: 1,
      checkpoint: file,
    });
    await workbench.command('View: Close All Editors');
    await expect.poll(steps).toEqual([]);
    await open();
    await editor.select(inEditor);
    await expectShown(inEditor);
  });

  test('export writes what the command line makes of the recipe, and the checkpoint is as it was', async () => {
    const exported = join(folder, 'exported.gguf');
    await editor.command('export').click();
    await workbench.quickInput
      .getByText(/bytes\)/)
      .first()
      .waitFor();
    await look(workbench, 'export');
    await workbench.page.keyboard.press('Enter');
    await workbench.enter(/Export as a file/, exported);
    await expect.poll(() => existsSync(exported)).toBe(true);
    json('run', `${model}.sparselens.json`, '--out', 'by-recipe.gguf');
    expect(hashOf(exported)).toBe(hashOf(join(scratch, 'by-recipe.gguf')));
    expect(Buffer.compare(await keptIn(exported, inTree), expected[inTree].kept)).toBe(0);
    expect(hashOf(model)).toBe(hashOf(checkpoint));
    expect(workbench.crashes).toEqual([]);
  });
}
