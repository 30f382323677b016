// The comparisons and the report in a real workbench, against the engine's own answers to the same requests.
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { PNG } from 'pngjs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { colourMapFor } from '../../src/protocol/drawing/colour-maps';
import { formatValue, measureOf } from '../../src/protocol/format';
import { recipeOf, SAMPLE_MODEL, testEngine } from '../support/engine';
import { scratchFolder } from '../support/needs';
import { readMatrix } from '../support/reference';
import { changeAll, changeValues, VARIED, writeVariant } from '../support/variants';
import { ComparePage } from './pages/compare';
import { ComparisonPage } from './pages/comparison';
import { EditorPage } from './pages/editor';
import { HeatmapPage } from './pages/heatmap';
import { MethodsPage } from './pages/methods';
import { PromptPage } from './pages/prompt';
import { openWorkbench } from './support/workbench';

const TRIED = 'model.layers.0.self_attn.k_proj.weight';
const STEPS = [{ methods: ['magnitude'], sparsity: 0.7, layers: ['*mlp*'] }];

const scratch = scratchFolder();
const folder = join(scratch, 'models');
const { ask } = testEngine(join(scratch, 'cache'));
const recipe = recipeOf(folder, STEPS, { samples: 2, length: 128 });
const [a, b] = ['a', 'b'].map((name) => join(folder, name));
let workbench;
let editor;

const near = (value) => expect.closeTo(value, 3 - Math.ceil(Math.log10(Math.abs(value) || 1)));

/** Answers the save dialog, and returns the file. */
async function saved(title, name) {
  const path = join(scratch, name);
  await workbench.enter(title, path);
  await expect.poll(() => existsSync(path) && readFileSync(path).length > 0).toBe(true);
  return readFileSync(path);
}

/** Saves a figure by its button, and returns the colours that the file has, as CSS writes them. */
async function savedColours(frame, figure) {
  await frame.getByTestId(`save-${figure}`).click();
  const { data } = PNG.sync.read(await saved('Save as PNG', `${figure}.png`));
  const pixels = new Set(new Uint32Array(new Uint8Array(data).buffer));
  return [...pixels].map((pixel) => `rgb(${[0, 8, 16].map((shift) => (pixel >> shift) & 255).join(', ')})`);
}

const backgroundOf = (element) => element.evaluate(({ style }) => style.background);

beforeAll(async () => {
  cpSync(SAMPLE_MODEL, folder, { recursive: true });
  cpSync(SAMPLE_MODEL, a, { recursive: true });
  await writeVariant(SAMPLE_MODEL, b, changeAll);
  writeFileSync(join(folder, 'model.safetensors.sparselens.json'), JSON.stringify(recipe));
  const settings = {
    'sparselens.measureOnOpenSeconds': 0,
    'sparselens.threads': 1,
    'sparselens.evaluation.windows': 1,
  };
  workbench = await openWorkbench(folder, { settings });
});
afterAll(() => workbench?.close());

describe('a compressed model', () => {
  beforeAll(async () => {
    editor = new EditorPage(await workbench.openFile('model.safetensors'));
    await editor.command('exportReport').waitFor();
  });

  test("a prompt shows both of the engine's continuations, shaded by KL, with the choices at each token", async () => {
    const prompt = new PromptPage(await workbench.compareFrame());
    await prompt.start('One day', 16);
    const expected = await ask('comparePrompt', { recipe, prompt: 'One day', tokens: 16 });
    await prompt.finished();
    for (const part of ['prompt', 'dense', 'compressed']) {
      const tokens = expected[part].map(({ text, prediction }) => ({ text, kl: prediction && near(prediction.kl) }));
      expect(await prompt.tokens(part)).toMatchObject(tokens);
    }
    const shown = await prompt.tokens('dense');
    const shadeOf = (kl) =>
      colourMapFor('diverging', true).css(0.5 + 0.3 * Math.min(1, Math.max(0, (Math.log10(kl) + 2) / 3)));
    expect(shown.map(({ colour }) => colour)).toEqual(shown.map(({ kl }) => shadeOf(kl)));

    const readoutOf = ({ prediction: { kl, choices } }) => ({
      kl: near(kl),
      compressed: choices[1].map(({ probability }) => near(probability)),
    });
    await prompt.token('compressed', 3).hover();
    expect(await prompt.readout()).toMatchObject(readoutOf(expected.compressed[3]));
    await prompt.text('compressed').press('End');
    expect(await prompt.readout()).toMatchObject(readoutOf(expected.compressed[15]));
    expect(await savedColours(prompt.frame, 'comparison')).toContain(shown[2].colour);
  });

  test('a prompt can be stopped, and keeps what was written', async () => {
    const prompt = new PromptPage(await workbench.compareFrame());
    await prompt.start('The dog '.repeat(150), 128);
    await prompt.token('dense', 0).waitFor({ state: 'attached' });
    await prompt.button.click();
    await prompt.finished();
    const { length } = await prompt.tokens('dense');
    expect(length).toBeGreaterThan(0);
    expect(length).toBeLessThan(128);
    await prompt.frame.getByTestId('compare-layer').click();
  });

  test("Export Report writes the engine's table, and a page with the measured quality", async () => {
    const { layers } = await ask('apply', { recipe });
    await editor.command('exportReport').click();
    await workbench.pick(/^CSV table$/);
    const rows = parse(await saved('Export Report', 'table.csv'), { columns: true });
    expect(Object.fromEntries(rows.map(({ name, error }) => [name, Number(error)]))).toEqual(
      Object.fromEntries(layers.map(({ name, error }) => [name, near(error)])),
    );
    await workbench.command('SparseLens: Export Report…');
    await workbench.pick(/measured quality/);
    await workbench.pick(/Built-in text/);
    const html = String(await saved('Export Report', 'page.html'));
    const { compressed } = await ask('evaluate', { recipe, data: { samples: 1 } });
    expect(html).toContain(`>${measureOf(compressed).figure.slice(0, -1)}`);
    expect(html).toContain(`>${formatValue(layers[0].error)}</td>`);
  });

  test("each of the editor's views is saved as a PNG in its own colours", async () => {
    await workbench.command('Notifications: Clear All Notifications');
    await editor.select(VARIED.scaled);
    await editor.showView('mask');
    const { ends, plot } = await editor.drawn();
    const [middle] = await editor.heatmap.coloursAt([{ x: plot.x + 20, y: plot.y + 20 }]);
    const css = (colour) => `rgb(${colour.join(', ')})`;
    expect(await savedColours(editor.frame, 'heatmap')).toEqual(expect.arrayContaining([css(middle), css(ends.high)]));
    const layerColour = await backgroundOf(editor.mapCell(VARIED.scaled));
    for (const figure of ['model-map', 'chart'])
      expect(await savedColours(editor.frame, figure)).toContain(layerColour);
    await editor.showView('structure');
    const core = new HeatmapPage(editor.frame.getByTestId('part-core'));
    await core.drawn();
    const [inCore] = await core.coloursAt([{ x: 20, y: 20 }]);
    expect(await savedColours(editor.frame, 'structure')).toContain(css(inCore));
  });

  test("Compare Methods draws the engine's figures, and applies a row as a step that can be undone", async () => {
    await workbench.rightClick(editor.mapCell(TRIED), 'Compare Methods…');
    const methods = await MethodsPage.of(workbench);
    await methods.toggle('4 bits');
    const run = ['magnitude 2:4', 'wanda 2:4', 'sparsegpt 2:4', 'rtn 4 bits', 'gptq 4 bits'];
    await methods.run(run);
    const request = {
      recipe: { ...recipe, steps: [] },
      tensor: TRIED,
      settings: [{ pattern: '2:4' }, { bits: 4 }],
      run,
    };
    const { trials, overlap } = await ask('compareMethods', request);
    const stateOf = (id) => trials.find((trial) => trial.id === id).state;
    const rows = await methods.results();
    expect(rows.map(({ id }) => id).sort()).toEqual(run.toSorted());
    expect(rows).toMatchObject(
      rows.map(({ id }) => ({ error: near(stateOf(id).error), bitsPerWeight: stateOf(id).bitsPerWeight })),
    );
    expect(rows.filter(({ best }) => best).map(({ id }) => id)).toEqual(['sparsegpt 2:4', 'gptq 4 bits']);
    for (const [chart, cost] of Object.entries({ 'error-by-bits': 'bitsPerWeight', 'error-by-time': 'seconds' }))
      expect(new Set(await methods.points(chart))).toEqual(
        new Set(rows.map((row) => ({ x: row[cost], y: row.error }))),
      );
    const cells = await methods.overlap();
    expect(cells).toHaveLength(6);
    for (const { row, col, share } of cells)
      expect(share).toBeCloseTo(overlap.shares[overlap.ids.indexOf(row)][overlap.ids.indexOf(col)], 3);
    expect(await savedColours(methods.frame, 'mask-overlap')).toContain(
      await backgroundOf(methods.frame.getByTestId('overlap').first()),
    );
    expect(await savedColours(methods.frame, 'bits-chart')).toContain('rgb(86, 180, 233)');

    await methods.apply('wanda 2:4');
    await methods.apply('sparsegpt 2:4');
    await expect
      .poll(() => workbench.scanTree('Steps'))
      .toEqual([expect.stringContaining('magnitude'), expect.stringContaining('sparsegpt')]);
    await workbench.page.locator('.tab', { hasText: 'model.safetensors' }).click();
    await editor.selected(TRIED);
    expect(await editor.figures()).toMatchObject({ method: 'sparsegpt · 2:4', error: rows[0].error });
    await workbench.command('Undo');
    await expect.poll(async () => (await editor.figures())?.method).toBe('wanda · 2:4');
    await workbench.command('Undo');
    await editor.compressed(false);
  });
});

describe('two checkpoints', () => {
  let comparison;
  let panel;

  beforeAll(async () => {
    comparison = await ComparisonPage.open(workbench, 'a', 'b');
    panel = new ComparePage(await workbench.compareFrame());
  });

  test("the editor and the panel show the engine's differences, and offer no edits", async () => {
    const { layers } = await ask('compareCheckpoints', { recipe: recipeOf(a), other: b });
    expect(await comparison.differences()).toBe('2 changed · 1 reshaped · 1 added · 1 removed');
    await comparison.selected(VARIED.pruned);
    for (const { name, error } of layers)
      expect(Number(await comparison.mapCell(name).getAttribute('data-value'))).toEqual(near(error));
    const { data, cols } = readMatrix(join(a, 'model.safetensors'), VARIED.pruned);
    expect([...(await comparison.drawnMask())]).toEqual([...data].map((_, k) => Number(k % 4 < 2)));
    await comparison.showView('change');
    const weight = data[5 * cols + 7];
    expect(await comparison.heatmap.hover(5, 7)).toMatchObject({ dense: weight, compressed: 0, change: -weight });
    await panel.difference.drawn();
    expect(await panel.figures()).toMatchObject({
      method: 'changed · 2:4, F32',
      error: near(layers[0].error),
      sparsity: 0.5,
    });
    for (const command of ['pruneLayer', 'restoreLayer', 'compressModel'])
      expect(await comparison.command(command).count()).toBe(0);
  });

  test('reshaped, added and removed tensors are named so, and drawn from the checkpoint that has them', async () => {
    for (const status of ['removed', 'added', 'reshaped']) {
      await comparison.filter(status);
      await comparison.row(VARIED[status]).click();
      await comparison.selected(VARIED[status]);
      expect(await comparison.layer.getByTestId('layer-status').getAttribute('data-status')).toBe(status);
      expect((await comparison.drawn()).shape).toEqual(
        status === 'added' ? { rows: 4, cols: 8 } : { rows: 256, cols: 128 },
      );
    }
    await panel.selected(VARIED.reshaped);
    expect((await panel.sparse.drawn()).shape).toEqual({ rows: 128, cols: 128 });
  });

  test('it follows a file that changes, evaluates both models, and swaps them', async () => {
    await writeVariant(SAMPLE_MODEL, b, changeValues);
    await expect.poll(() => comparison.differences()).toBe('2 changed');
    await comparison.command('evaluate').click();
    await workbench.pick(/Built-in text/);
    const { dense, compressed } = await ask('evaluate', { recipe: recipeOf(b), dense: a, data: { samples: 1 } });
    const figures = (await comparison.frame.getByTestId('quality').innerText()).match(/[\d.]+/g).map(Number);
    expect(figures).toEqual([dense, compressed].map(({ perplexity }) => near(perplexity)));
    await comparison.command('swapCheckpoints').click();
    const swapped = await ComparisonPage.titled(workbench, 'b ↔ a');
    await swapped.selected(VARIED.pruned);
    expect(await swapped.figures()).toMatchObject({ method: 'changed · F32', sparsity: 0 });
    expect(workbench.crashes).toEqual([]);
  });
});
