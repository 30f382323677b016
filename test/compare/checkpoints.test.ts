import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Zeros } from '../../src/engine/compare/zeros';
import { viewHandlers } from '../../src/engine/views/requests';
import { recipeOf, SAMPLE_MODEL, testEngine } from '../support/engine';
import { root, scratchFolder } from '../support/needs';
import { sum } from '../support/plain';
import { changeAll, VARIED, writeVariant } from '../support/variants';

const folder = scratchFolder();
const { ask, models, cache } = testEngine(join(folder, 'cache'));
const views = viewHandlers(models, cache);
const calibration = { samples: 2, length: 128 };
const compare = (a, other, calibrated) =>
  ask('compareCheckpoints', { recipe: recipeOf(a, [], calibration), other, calibrated });
const cellsOf = async (source) => [...(await views.tile({ source, rowLevel: 0, colLevel: 0, row: 0, col: 0 })).cells];

test('tells changed, reshaped, added and removed tensors apart, and draws the changed ones as results', async () => {
  const other = await writeVariant(SAMPLE_MODEL, join(folder, 'varied'), changeAll);
  const { tensors, layers } = await compare(SAMPLE_MODEL, other);
  const differing = tensors
    .filter(({ status }) => status !== 'same')
    .map(({ name, status, other }) => [name, [status, other?.shape]]);
  expect(Object.fromEntries(differing)).toEqual({
    [VARIED.pruned]: ['changed', [64, 128]],
    [VARIED.scaled]: ['changed', [256, 128]],
    [VARIED.reshaped]: ['reshaped', [128, 128]],
    [VARIED.removed]: ['removed', undefined],
    [VARIED.added]: ['added', [4, 8]],
  });
  const weights = [...(await models.get(SAMPLE_MODEL)).readMatrix(VARIED.pruned).data];
  const change = weights.map((value, k) => (k % 4 < 2 ? 0 : -value));
  const error = sum(change.map((value) => value ** 2)) / sum(weights.map((value) => value ** 2));
  expect(layers).toMatchObject([
    { name: VARIED.pruned, structure: '2:4, F32', sparsity: 0.5, parts: ['mask'], error: expect.closeTo(error, 6) },
    { name: VARIED.scaled, structure: 'F32', bitsPerWeight: 32, parts: [], error: expect.closeTo(0.01, 6) },
  ]);
  const layer = { model: SAMPLE_MODEL, other, tensor: VARIED.pruned, result: layers[0].result };
  expect(await cellsOf({ ...layer, field: 'change' })).toEqual(change);
  expect(await cellsOf({ ...layer, field: 'mask' })).toEqual(weights.map((_, k) => Number(k % 4 < 2)));
  expect(sum(await cellsOf({ ...layer, field: 'error' }))).toBeCloseTo(error, 5);
  expect((await views.structure({ layer })).groups).toEqual({ size: 4, patterns: [['1100', weights.length / 4]] });
});

test("gives an export its steps' own errors and masks, also across GGUF's order of rows, either way round", async () => {
  const query = 'model.layers.1.self_attn.q_proj.weight';
  const recipe = recipeOf(
    SAMPLE_MODEL,
    [{ methods: ['wanda'], pattern: '2:4', layers: [query], inputs: 'dense' }],
    calibration,
  );
  const other = join(folder, 'pruned.gguf');
  const [{ error }] = (await ask('export', { recipe, target: { path: other, format: 'gguf' } })).layers;
  const { layers } = await compare(SAMPLE_MODEL, other, true);
  expect(layers).toMatchObject([{ name: query, errorKind: 'output', error: expect.closeTo(error, 6) }]);
  const [applied] = (await ask('apply', { recipe })).layers;
  const source = { model: SAMPLE_MODEL, tensor: query, field: 'compressed' };
  expect(await cellsOf({ ...source, other, result: layers[0].result })).toEqual(
    await cellsOf({ ...source, result: applied.result }),
  );
  const [back] = (await compare(other, SAMPLE_MODEL)).layers;
  const change = await cellsOf({
    model: other,
    other: SAMPLE_MODEL,
    tensor: back.name,
    result: back.result,
    field: 'change',
  });
  expect(change.filter((value) => value !== 0)).toHaveLength(change.length / 2);
});

test("draws B in A's orientation, also if only A is known to store its weights transposed", async () => {
  const gpt2 = join(root, 'test', 'fixtures', 'architectures', 'gpt2');
  const { name, transposed } = (await models.get(gpt2)).tensors.find(({ role }) => role === 'up');
  const doubled = await writeVariant(gpt2, join(folder, 'gpt2'), (tensors) => {
    tensors.get(name).data = tensors.get(name).data.map((value) => 2 * value);
  });
  const bare = join(folder, 'bare.safetensors');
  cpSync(join(doubled, 'model.safetensors'), bare);
  expect(transposed).toBe(true);
  for (const other of [doubled, bare]) {
    const { layers } = await compare(gpt2, other);
    expect(layers).toMatchObject([{ name, error: expect.closeTo(1, 6) }]);
    const source = { model: gpt2, other, tensor: name, result: layers[0].result };
    expect(await cellsOf({ ...source, field: 'change' })).toEqual(await cellsOf({ ...source, field: 'dense' }));
  }
});

test('leaves NaN out of the error, and says so', async () => {
  const other = await writeVariant(SAMPLE_MODEL, join(folder, 'broken'), (tensors) =>
    tensors.get(VARIED.scaled).data.fill(Number.NaN, 3, 5),
  );
  const { layers, warnings } = await compare(SAMPLE_MODEL, other);
  expect(layers).toMatchObject([{ name: VARIED.scaled, error: 0 }]);
  expect(warnings).toEqual([expect.stringContaining('2 NaN or infinite values')]);
});

test.each([
  ['1100 0101', { kind: 'n:m', keep: 2, of: 4 }],
  ['1111 0000', { kind: 'n:m', keep: 4, of: 8 }],
  ['1110 1000 0000 1000', { kind: 'n:m', keep: 5, of: 16 }],
  ['1111 1111', { kind: 'unstructured' }],
  ['0000 0000', { kind: 'unstructured' }],
])('zeros that repeat %s make the layout %j', (bits, layout) => {
  const row = [...bits.replaceAll(' ', '')].map(Number);
  const zeros = new Zeros();
  zeros.add({ rows: 16, cols: row.length, data: Float32Array.from(Array(16).fill(row).flat()) });
  expect(zeros.layout).toEqual(layout);
});
