// The inspector's views in a real workbench, against the files that the command line writes from the same recipe.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { nowagImportance } from '../../src/methods/nowag';
import { Statistics } from '../../src/methods/statistics';
import { commandLine } from '../support/cli';
import { gaussian, toRows } from '../support/layers';
import { root, scratchFolder } from '../support/needs';
import { sum } from '../support/plain';
import { readMatrix } from '../support/reference';
import { ComparePage } from './pages/compare';
import { EditorPage } from './pages/editor';
import { HeatmapPage } from './pages/heatmap';
import { openWorkbench } from './support/workbench';

const PRUNED = 'model.layers.0.self_attn.k_proj.weight';
const WRAPPED = 'model.layers.0.mlp.down_proj.weight';
const CORRECTED = 'model.layers.1.self_attn.v_proj.weight';
const HEADS = 'model.layers.1.self_attn.o_proj.weight';
const DENSE = 'model.layers.3.mlp.up_proj.weight';
const MARKUP = '<img src=x onerror=alert(1)>';

const STEPS = [
  { methods: ['sparsegpt'], pattern: '2:4', layers: [PRUNED] },
  { methods: ['armor'], pattern: '2:4', layers: [WRAPPED], options: { iterations: 20 } },
  { methods: ['slim'], pattern: '2:4', bits: 4, rank: 4, layers: [CORRECTED] },
  { methods: ['osscar'], sparsity: 0.5, layers: [HEADS] },
];

const scratch = scratchFolder();
const folder = join(scratch, 'models');
const model = join(folder, 'model.safetensors');
const exported = join(scratch, 'out', 'model.safetensors');
let workbench;
let editor;
let compare;
let reports;

const part = (testid) => editor.frame.getByTestId(testid);
const near = (value) => expect.closeTo(value, 4 - Math.ceil(Math.log10(Math.abs(value) || 1)));
const brightness = ([red, green, blue]) => red + green + blue;

async function open(file) {
  editor = new EditorPage(await workbench.openFile(file));
  compare = new ComparePage(await workbench.compareFrame());
}

async function colourOf(row, col) {
  const [colour] = await editor.heatmap.coloursAt([HeatmapPage.pointOf(await editor.drawn(), row, col)]);
  return colour;
}

/** The dense and compressed weights of PRUNED, and diag(H). */
function prunedLayer() {
  const [dense, sparse] = [model, exported].map((path) => readMatrix(path, PRUNED));
  const { diagonal } = new Statistics({ gram: readMatrix(join(scratch, 'stats.safetensors'), `${PRUNED}.gram`) });
  const energy = sum([...dense.data].map((weight, k) => weight ** 2 * diagonal[k % dense.cols]));
  const errors = [...dense.data].map(
    (weight, k) => ((sparse.data[k] - weight) ** 2 * diagonal[k % dense.cols]) / energy,
  );
  return { dense, sparse, diagonal, errors };
}

beforeAll(async () => {
  cpSync(join(root, 'media', 'sample-model'), folder, { recursive: true });
  const recipe = { version: 1, checkpoint: '.', calibration: { samples: 4, length: 128 }, steps: STEPS };
  writeFileSync(`${model}.sparselens.json`, JSON.stringify(recipe));
  const { json } = commandLine(scratch);
  reports = json('run', `${model}.sparselens.json`, '--out', 'out').layers;
  json('calibrate', model, '--samples', 4, '--length', 128, '--layers', PRUNED, '--out', 'stats.safetensors');

  const tall = gaussian(20_000, 64, 1, 0.02);
  tall.data[13_579 * 64 + 41] = -3;
  const broken = gaussian(8, 8, 2);
  broken.data[3 * 8 + 5] = Number.NaN;
  const entry = (name, { rows, cols, data }) => ({ name, dtype: 'F32', shape: [rows, cols], data: () => data });
  writeSafetensors(join(folder, 'odd.safetensors'), [
    entry('tall.weight', tall),
    entry(MARKUP, broken),
    { name: 'unknown.weight', dtype: 'X9', shape: [4, 4], bytes: 16, data: () => new Uint8Array(16) },
    ...Array.from({ length: 3000 }, (_, index) => entry(`norm.${index}`, gaussian(1, 4, index))),
  ]);
  workbench = await openWorkbench(folder, { settings: { 'sparselens.measureOnOpenSeconds': 0 } });
});
afterAll(() => workbench?.close());

describe('a compressed model', () => {
  beforeAll(async () => {
    await open('model.safetensors');
    await editor.select(PRUNED);
    await editor.compressed();
  });

  test('the map, the table and the chart show each error, and select together', async () => {
    const [bars] = await editor.series('layer-chart');
    expect(bars.filter((bar) => bar !== null).sort()).toEqual(reports.map(({ error }) => error).sort());
    for (const { name, error } of reports) {
      expect(Number(await editor.mapCell(name).getAttribute('data-value'))).toBe(error);
    }
    await editor.clickBar(bars.indexOf(reports.find(({ name }) => name === HEADS).error));
    await compare.selected(HEADS);
    expect(await editor.mapCell(HEADS).getAttribute('aria-selected')).toBe('true');
    await editor.mapCell(HEADS).click();
    await workbench.page.keyboard.press('ArrowUp');
    await editor.selected(CORRECTED);
    await part('metric-sparsity').click();
    expect(await editor.row(CORRECTED).innerText()).toContain('50%');
  });

  test('the readout has the weights, the scores and the error', async () => {
    const { dense, sparse, diagonal, errors } = prunedLayer();
    const [row, col] = [37, 70];
    const at = row * dense.cols + col;
    await editor.select(PRUNED);
    await editor.showView('importance');
    expect(await editor.heatmap.hover(row, col)).toEqual({
      dense: dense.data[at],
      compressed: sparse.data[at],
      change: near(sparse.data[at] - dense.data[at]),
      mask: Number(sparse.data[at] !== 0),
      nowag: near(nowagImportance(dense, diagonal).data[at]),
      error: near(errors[at]),
    });
    await editor.choose('score', 'wanda');
    expect((await editor.heatmap.hover(row, col)).wanda).toEqual(near(Math.abs(dense.data[at]) * diagonal[col] ** 0.5));
  });

  test('importance has the mask on top, between group lines and head boundaries', async () => {
    const { sparse } = prunedLayer();
    const { peak } = await editor.drawn();
    const underRing = (k) =>
      Math.abs(Math.floor(k / sparse.cols) - peak.row) <= 1 && Math.abs((k % sparse.cols) - peak.col) <= 1;
    const isBlue = (await editor.heatmap.cellColours()).map(([red, , blue]) => blue > red);
    expect([...sparse.data.keys()].filter((k) => !underRing(k) && isBlue[k] !== (sparse.data[k] !== 0))).toEqual([]);

    const geometry = await editor.heatmap.showRegion({ top: 28, left: 0, rows: 8, cols: 12 });
    const lit = async (row, col) => {
      const { x, y } = HeatmapPage.pointOf(geometry, row, col);
      const across = [-1, 0, 1].map((shift) => (Number.isInteger(row) ? { x: x + shift, y } : { x, y: y + shift }));
      return (await editor.heatmap.coloursAt(across)).some(
        (colour) => Math.min(...colour) > 90 && Math.max(...colour) - Math.min(...colour) < 5,
      );
    };
    expect([await lit(30, 3.5), await lit(30, 4.5), await lit(31.5, 2), await lit(30.5, 2)]).toEqual([
      true,
      false,
      true,
      false,
    ]);
  });

  test.each(['linear', 'log', 'percentile'])('on the %s scale, brighter is more important', async (scale) => {
    const { dense } = prunedLayer();
    if ((await part('mask-on-top').getAttribute('aria-checked')) === 'true') await part('mask-on-top').click();
    await editor.choose('score', 'magnitude');
    await editor.choose('scale', scale);
    const geometry = await editor.heatmap.showRegion({ top: 0, left: 0, rows: 16, cols: 24 });
    const sizes = toRows(dense)[5].slice(0, 24).map(Math.abs);
    const colours = await editor.heatmap.coloursAt(sizes.map((_, col) => HeatmapPage.pointOf(geometry, 5, col)));
    const greens = [...sizes.keys()].sort((a, b) => sizes[a] - sizes[b]).map((col) => colours[col][1]);
    expect(greens).toEqual(greens.toSorted((a, b) => a - b));
    expect(new Set(greens).size).toBeGreaterThan(12);
    const [, middle] = geometry.ticks.slice(1);
    const share = dense.data.filter((weight) => Math.abs(weight) <= Number(middle.label)).length / dense.data.length;
    if (scale === 'percentile') expect(share).toBeCloseTo(middle.position, 1);
  });

  test('go to the worst finds the largest error, and the panel zooms along', async () => {
    const { dense, errors } = prunedLayer();
    const worst = errors.indexOf(Math.max(...errors));
    await editor.showView('error');
    await editor.drawn();
    await part('go-to-worst').click();
    const values = await editor.heatmap.readout(Math.floor(worst / dense.cols), worst % dense.cols);
    expect(values.error).toEqual(near(errors[worst]));
    const { view, printed } = await editor.drawn();
    expect(printed).toBe(true);
    for (const picture of [compare.dense, compare.sparse, compare.difference]) {
      await expect.poll(async () => (await picture.drawn()).view).toEqual(view);
    }
    await compare.dense.canvas.press('0');
    await expect.poll(async () => (await editor.drawn()).view.cols).toBe(dense.cols);
  });

  test("the panel's histograms count the weights", async () => {
    const { dense, sparse } = prunedLayer();
    const drawn = await compare.histograms();
    for (const [{ bins, zeros }, { data }] of [
      [drawn.dense, dense],
      [drawn.compressed, sparse],
    ]) {
      const half = (bins[1].x - bins[0].x) / 2;
      for (const { x, y } of [bins[20], bins[40], bins[55]]) {
        expect(y).toBe(data.filter((weight) => weight !== 0 && Math.abs(weight - x) <= half).length);
      }
      expect(zeros).toBe(data.filter((weight) => weight === 0).length / data.length);
    }
  });

  test('zoomed out, a 2:4 mask shows the share of energy kept', async () => {
    await editor.select(WRAPPED);
    await editor.showView('mask');
    await workbench.page.setViewportSize({ width: 800, height: 900 });
    await expect.poll(async () => (await editor.drawn()).level.colLevel).toBeGreaterThan(0);
    const geometry = await editor.drawn();
    const points = Array.from({ length: 128 }, (_, k) => HeatmapPage.pointOf(geometry, k, 2 * k));
    expect(geometry.title).toBe('share of Σ W² kept');
    expect(new Set((await editor.heatmap.coloursAt(points)).map(String)).size).toBeGreaterThan(20);
    expect(await editor.frame.evaluate(() => document.body.scrollWidth <= innerWidth)).toBe(true);
    await workbench.page.setViewportSize({ width: 1400, height: 900 });
  });

  test("the structure view follows each result's parts", async () => {
    const shapeOf = async (field) => Object.values((await new HeatmapPage(part(`part-${field}`)).drawn()).shape);
    await editor.showView('structure');
    expect([await shapeOf('leftWrapper'), await shapeOf('core'), await shapeOf('rightWrapper')]).toEqual([
      [128, 128],
      [128, 256],
      [256, 256],
    ]);
    const [loss] = await editor.series('chart-loss');
    expect(loss.at(-1).y).toEqual(near(reports.find(({ name }) => name === WRAPPED).notes.finalLoss));

    await editor.select(CORRECTED);
    expect([await shapeOf('leftFactor'), await shapeOf('rightFactor'), await shapeOf('codes')]).toEqual([
      [64, 4],
      [4, 128],
      [64, 128],
    ]);
    expect((await editor.series('chart-spectrum'))[0]).toHaveLength(4);
    expect(sum((await editor.series('chart-codes'))[0])).toBe((64 * 128) / 2);
    expect(await part('part-leftWrapper').count()).toBe(0);

    await editor.select(HEADS);
    const [firstRow] = toRows(readMatrix(exported, HEADS));
    const kept = await part('units')
      .locator('span')
      .evaluateAll((heads) => heads.map(({ dataset }) => dataset.kept));
    expect(kept).toEqual([0, 1, 2, 3].map((head) => String(firstRow[32 * head] !== 0)));
  });

  test('a dense layer offers to prune, and to calibrate for importance', async () => {
    await editor.select(DENSE);
    expect(await editor.layer.getAttribute('data-view')).toBe('weights');
    await editor.showView('mask');
    expect(await editor.layer.getByTestId('notice').innerText()).toContain('still dense');
    await editor.showView('importance');
    await editor.choose('score', 'obs');
    await editor.command('calibrateLayer').click();
    await editor.heatmap.element.waitFor();
    expect((await editor.heatmap.hover(3, 4)).obs).toBeGreaterThan(0);
  });
});

describe('an odd checkpoint', () => {
  beforeAll(() => open('odd.safetensors'));

  test('lists thousands of tensors in a few rows, and what it cannot read', async () => {
    await editor.select('unknown.weight');
    expect(await part('tensor-count').innerText()).toBe('3,003');
    expect(await part('tensor-row').count()).toBeLessThan(60);
    expect(await part('problems').innerText()).toContain('X9');
    expect(await editor.layer.getByTestId('notice').innerText()).toContain('cannot be read');
  });

  test('keeps markup as text, and shows NaN as such', async () => {
    await editor.select(MARKUP);
    // Above the printed value.
    expect(await colourOf(2.7, 5)).toEqual((await editor.drawn()).ends.invalid);
    expect(await part('non-finite').innerText()).toBe('1 value NaN or infinite');
    expect(await part('layer-name').innerText()).toBe(MARKUP);
    expect(await editor.frame.locator('img').count()).toBe(0);
  });

  test('one outlier stays visible zoomed out, in every theme, and the wheel leads to its value', async () => {
    await editor.select('tall.weight');
    const geometry = await editor.drawn();
    expect(geometry.level.rowLevel).toBeGreaterThan(4);
    expect(geometry.peak).toEqual({ row: 13_579, col: 41 });
    const middle = (Math.floor(13_579 / 2 ** geometry.level.rowLevel) + 0.5) * 2 ** geometry.level.rowLevel;
    for (const [theme, sign] of [
      ['light', -1],
      ['contrast', 1],
      ['dark', 1],
    ]) {
      await workbench.setTheme(theme);
      const contrast = async () =>
        sign * (brightness(await colourOf(middle, 41)) - brightness(await colourOf(5000, 41)));
      await expect.poll(contrast).toBeGreaterThan(100);
      expect(await colourOf(middle, 41)).toEqual((await editor.drawn()).ends.high);
    }

    const { x, y } = await editor.heatmap.canvas.boundingBox();
    const { mouse } = workbench.page;
    for (let now = await editor.drawn(); !now.printed; now = await editor.drawn()) {
      const point = HeatmapPage.pointOf(now, 13_579, 41);
      await mouse.move(x + point.x, y + point.y);
      for (let turn = 0; turn < 3; turn++) await mouse.wheel(0, -200);
      await expect.poll(async () => (await editor.drawn()).view.rows).toBeLessThan(now.view.rows);
    }
    expect(await editor.heatmap.hover(13_579, 41)).toEqual({ dense: -3 });

    const { view, plot } = await editor.drawn();
    await mouse.down();
    await mouse.move(
      x + HeatmapPage.pointOf({ view, plot }, 13_579, 41).x,
      y + HeatmapPage.pointOf({ view, plot }, 13_578, 41).y,
    );
    await mouse.up();
    await expect.poll(async () => (await editor.drawn()).view.top).toBeCloseTo(view.top + 1, 1);
  });
});
