import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadResult, loadStatistics } from '../../src/engine/stored';
import { dot, subtract } from '../../src/linalg/elementwise';
import { layerError } from '../../src/methods/statistics';
import { recipeOf, SAMPLE_MODEL, SAMPLE_TEXT, testEngine } from '../support/engine';
import { scratchFolder } from '../support/needs';
import { readMatrix } from '../support/reference';

const folder = scratchFolder();
const { ask, cache, models } = testEngine(join(folder, 'cache'));
const few = { samples: 8, length: 128 };
const sparsegpt = { methods: ['sparsegpt'], pattern: '2:4' };
const layer = (block, name) => `model.layers.${block}.${name}.weight`;

const distance = (a, b) => Math.sqrt(dot(subtract(a, b), subtract(a, b)) / dot(b, b));
const gramIn = ({ layers }, name) =>
  loadStatistics(cache, layers.find((state) => state.name === name).statistics)[0].gram;

/** The Gram matrix of `name` from a fresh pass over an exported model in which `layers` alone are pruned. */
async function gramAfterPruning(layers, name, inputs) {
  const path = join(folder, `pruned-${inputs}`);
  await ask('export', { recipe: recipeOf(SAMPLE_MODEL, [{ ...sparsegpt, layers, inputs }], few), target: { path } });
  return gramIn(await ask('calibrate', { recipe: recipeOf(path, [], few), layers: [name] }), name);
}

test('a block is calibrated with the earlier blocks pruned, but not its own layers', async () => {
  const name = layer(1, 'mlp.down_proj');
  const whole = gramIn(await ask('apply', { recipe: recipeOf(SAMPLE_MODEL, [sparsegpt], few) }), name);
  const dense = gramIn(await ask('calibrate', { recipe: recipeOf(SAMPLE_MODEL, [], few) }), name);
  const fresh = await gramAfterPruning(['model.layers.0.*'], name, 'blocks');
  expect(distance(whole, fresh)).toBeLessThan(2e-3);
  expect(distance(whole, dense)).toBeGreaterThan(2e-2);
});

test('with inputs=layers, a layer also sees the pruned layers of its own block', async () => {
  const name = layer(0, 'mlp.down_proj');
  const whole = gramIn(
    await ask('apply', { recipe: recipeOf(SAMPLE_MODEL, [{ ...sparsegpt, inputs: 'layers' }], few) }),
    name,
  );
  const fresh = await gramAfterPruning(['*.0.self_attn.*', '*.0.mlp.{gate,up}_proj'], name, 'layers');
  const dense = gramIn(await ask('calibrate', { recipe: recipeOf(SAMPLE_MODEL, [], few) }), name);
  expect(distance(whole, fresh)).toBeLessThan(2e-3);
  expect(distance(whole, dense)).toBeGreaterThan(2e-2);
});

test('layers on one input share their statistics', async () => {
  const { layers } = await ask('calibrate', { recipe: recipeOf(SAMPLE_MODEL, [], few) });
  const handles = (...names) =>
    new Set(names.map((name) => layers.find((entry) => entry.name === layer(1, name)).statistics));
  expect(handles('self_attn.q_proj', 'self_attn.k_proj', 'self_attn.v_proj').size).toBe(1);
  expect(handles('mlp.gate_proj', 'mlp.up_proj').size).toBe(1);
  expect(handles('self_attn.q_proj', 'self_attn.o_proj', 'mlp.up_proj', 'mlp.down_proj').size).toBe(4);
});

test('a statistics file gives the result of calibrating the dense model, scored by its Gram matrices', async () => {
  const stats = join(folder, 'stats.safetensors');
  await ask('writeStatistics', { recipe: recipeOf(SAMPLE_MODEL, [], few), path: stats });
  const fromFile = await ask('apply', { recipe: recipeOf(SAMPLE_MODEL, [sparsegpt], { stats }) });
  const direct = await ask('apply', { recipe: recipeOf(SAMPLE_MODEL, [{ ...sparsegpt, inputs: 'dense' }], few) });
  expect(fromFile.layers.map(({ error }) => error)).toEqual(direct.layers.map(({ error }) => error));
  const { name, result, error } = fromFile.layers.at(-1);
  const weight = (await models.get(SAMPLE_MODEL)).readMatrix(name);
  expect(error).toBe(layerError(weight, loadResult(cache, result).core, readMatrix(stats, `${name}.gram`)));
});

test('aiming at the dense model changes nothing in the first layers, and repairs damage in the later ones', async () => {
  const calibration = { samples: 64, length: 128 };
  const local = recipeOf(SAMPLE_MODEL, [{ ...sparsegpt, inputs: 'layers' }], calibration);
  const aimed = recipeOf(
    SAMPLE_MODEL,
    [{ ...sparsegpt, options: { target: 'dense', targetDamping: 0.01 } }],
    calibration,
  );
  const errorOf = async (recipe) =>
    (await ask('apply', { recipe })).layers.find(({ name }) => name === layer(0, 'self_attn.q_proj')).error;
  expect(await errorOf(aimed)).toBeCloseTo(await errorOf(local), 3);
  const perplexityOf = async (recipe) =>
    (await ask('evaluate', { recipe, data: { samples: 32, length: 128 } })).compressed.perplexity;
  expect(await perplexityOf(aimed)).toBeLessThan(await perplexityOf(local));
});

test('OWL meets the budget with a different sparsity in each block', async () => {
  const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['magnitude'], sparsity: 0.6, allocate: 'owl' }], {
    ...few,
    path: SAMPLE_TEXT,
  });
  const sparsities = (await ask('apply', { recipe })).layers
    .filter(({ name }) => name.includes('up_proj'))
    .map(({ sparsity }) => sparsity);
  expect(sparsities.reduce((sum, sparsity) => sum + sparsity) / sparsities.length).toBeCloseTo(0.6, 3);
  expect(Math.max(...sparsities) - Math.min(...sparsities)).toBeCloseTo(0.16, 3);
});
