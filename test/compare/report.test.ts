import { existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { PNG } from 'pngjs';
import { expect, test } from 'vitest';
import { loadResult } from '../../src/engine/stored';
import { colourMapFor } from '../../src/protocol/drawing/colour-maps';
import { formatValue, measureOf } from '../../src/protocol/format';
import { commandLine } from '../support/cli';
import { recipeOf, SAMPLE_MODEL, SAMPLE_TEXT, testEngine, writeMatrices } from '../support/engine';
import { gaussian } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { changeAll, VARIED, writeVariant } from '../support/variants';

const folder = scratchFolder();
const { ask, cache } = testEngine(join(folder, 'cache'));
const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['magnitude'], sparsity: 0.5, layers: ['*k_proj*'] }], {});
const MARKUP = VARIED.added;
const odd = writeMatrices(join(folder, 'odd.safetensors'), {
  [MARKUP]: gaussian(8, 8, 1),
  '\t@\u0001': gaussian(8, 8, 2),
});
const oddRecipe = recipeOf(odd, [{ methods: ['magnitude'], pattern: '2:4', layers: [MARKUP, '\t@\u0001'] }]);

async function written(name, request) {
  const path = join(folder, name);
  await ask('report', { recipe, path, ...request });
  return readFileSync(path);
}

test("the page has the engine's figures, and the worst layer's mask weight by weight in both schemes", async () => {
  const data = { path: SAMPLE_TEXT, samples: 1, length: 64 };
  const html = String(await written('report.html', { data }));
  const { layers } = await ask('apply', { recipe });
  const { dense, compressed } = await ask('evaluate', { recipe, data });
  for (const figure of [
    ...layers.map(({ error }) => formatValue(error)),
    measureOf(dense).figure,
    measureOf(compressed).figure,
  ])
    expect(html).toContain(`>${figure}</td>`);
  const [worst] = layers.toSorted((a, b) => b.error - a.error);
  const { kept } = loadResult(cache, worst.result).mask;
  const images = [...html.matchAll(/base64,([^"]+)/g)].map(([, text]) => PNG.sync.read(Buffer.from(text, 'base64')));
  expect(images).toHaveLength(3 * 2 * 2);
  for (const [at, dark] of [false, true].entries())
    expect([...images[at].data]).toEqual([...kept].flatMap((stays) => [...colourMapFor('mask', dark).rgb(stays), 255]));
});

test('the page runs and loads nothing, whatever the tensors are called', async () => {
  const html = String(await written('odd.html', { recipe: oddRecipe }));
  expect(html).toContain('=1+1,&#60;img src=x onerror=&#34;alert(1)&#34;&#62;');
  expect(html).not.toMatch(/<img|<script|<link|url\(|@import|href="(?!data:)|https?:/);
});

test('the table has unrounded figures, and text that a spreadsheet does not run', async () => {
  const rows = parse(await written('odd.csv', { recipe: oddRecipe }), { columns: true });
  const { layers } = await ask('apply', { recipe: oddRecipe });
  expect(rows.map(({ name, error, structure }) => [name, Number(error), structure])).toEqual(
    layers.map(({ name, error }) => [`'${name}`, error, '2:4']),
  );
});

test("a comparison's report lists what was reshaped, added and removed", async () => {
  const request = {
    recipe: recipeOf(SAMPLE_MODEL),
    other: await writeVariant(SAMPLE_MODEL, join(folder, 'b'), changeAll),
  };
  const rows = parse(await written('both.csv', request), { columns: true });
  expect(rows.map(({ method }) => method)).toEqual(['changed', 'changed', 'reshaped', 'removed', 'added']);
  expect(String(await written('both.html', request))).toContain('2 changed · 1 reshaped · 1 added · 1 removed');
});

test('a PNG draws the chosen view, with its labels', async () => {
  const { data, width } = PNG.sync.read(
    await written('mask.png', { recipe: oddRecipe, layer: '\t@\u0001', view: 'mask' }),
  );
  const pixels = new Uint32Array(new Uint8Array(data).buffer);
  const { pixels: colours } = colourMapFor('mask', false);
  const [pruned, kept] = [colours[0], colours[510]].map((colour) => pixels.filter((pixel) => pixel === colour).length);
  expect(kept).toBeGreaterThan(pixels.length / 4);
  expect(kept / pruned).toBeCloseTo(1, 1);
  expect(pixels.subarray(0, 100 * width).some((pixel) => pixel !== 0xffffffff)).toBe(true);
});

test('a request that cannot be met is refused, and nothing is written over', async () => {
  const refusal = (name, request) => expect(written(name, request)).rejects;
  await refusal('x.pdf').toThrow(/must end in .html, .csv or .png/);
  await refusal('x.csv', { view: 'mask' }).toThrow(/for a .png only/);
  await refusal('x.png', { layer: '*k_proj*' }).toThrow(/matches 4 layers/);
  await refusal('x.png', { layer: VARIED.scaled, view: 'mask' }).toThrow(/has no mask/);
  await refusal('x.png', { recipe: recipeOf(SAMPLE_MODEL) }).toThrow(/No layer has changed/);
  expect(existsSync(join(folder, 'x.png'))).toBe(false);
  symlinkSync(odd, join(folder, 'link.csv'));
  await refusal('link.csv', { recipe: oddRecipe }).toThrow(/never written/);
  const path = join(folder, 'data.csv');
  writeFileSync(path, 'text\nhello\n');
  await refusal('data.csv', { recipe: { ...recipe, calibration: { path } } }).toThrow(/is the data/);
});

test('the command line reports on a recipe and on a run, and refuses a bad report before the run', () => {
  const { run, json } = commandLine(folder);
  const compress = [
    'compress',
    odd,
    '--method',
    'magnitude',
    '--layers',
    MARKUP,
    '--out',
    'small.safetensors',
    '--report',
  ];
  expect(run(...compress, 'small.txt').status).toBe(2);
  expect(existsSync(join(folder, 'small.safetensors'))).toBe(false);
  const [{ error }] = json(...compress, 'small.csv').layers;
  expect(parse(readFileSync(join(folder, 'small.csv')), { columns: true })).toMatchObject([{ error: String(error) }]);
  writeFileSync(join(folder, 'odd.sparselens.json'), JSON.stringify(oddRecipe));
  const { path } = json('report', 'odd.sparselens.json', '--out', 'chart.png', '--view', 'chart');
  expect(PNG.sync.read(readFileSync(path)).width).toBe(1816);
});
