// Curves, allocations, pins and sizes on the sample model.
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { previewHandlers } from '../../src/engine/budget/preview';
import { obc } from '../../src/methods/obc';
import { parseLevel } from '../../src/protocol/levels';
import { recipeOf, SAMPLE_MODEL, testEngine } from '../support/engine';
import { scratchFolder } from '../support/needs';
import { sum } from '../support/plain';

const { ask } = testEngine(join(scratchFolder(), 'cache'));
const calibration = { samples: 4, length: 64 };
const recipe = recipeOf(SAMPLE_MODEL, [], calibration);
const layer = (block, kind) =>
  `model.layers.${block}.${/^[qkvo]$/.test(kind) ? 'self_attn' : 'mlp'}.${kind}_proj.weight`;
const apply = async (...steps) => (await ask('apply', { recipe: { ...recipe, steps } })).layers;
const { tensors } = await ask('inspect', { path: SAMPLE_MODEL });
const weightsOf = (name) => tensors.filter((tensor) => tensor.name === name).map(({ rows, cols }) => rows * cols)[0];
const ALL_WEIGHTS = sum(tensors.filter(({ compressible }) => compressible).map(({ name }) => weightsOf(name)));
const sparsityOf = (layers) => sum(layers.map(({ name, sparsity }) => sparsity * weightsOf(name))) / ALL_WEIGHTS;

function bytesOf(layers) {
  const bits = new Map(layers.map(({ name, bitsPerWeight }) => [name, bitsPerWeight]));
  return sum(tensors.map(({ name, bytes }) => (bits.has(name) ? (bits.get(name) * weightsOf(name)) / 8 : bytes)));
}

async function preview({ methods, allocate, groupSize, ...budget }) {
  const step = { methods, allocate, groupSize, ...(budget.size && { size: 1 }) };
  const { basis } = await ask('budgetBasis', { recipe, step });
  return previewHandlers.shareOut({ basis, budget });
}

describe('curves', () => {
  const layers = ['*.1.self_attn.*'];

  test('have the sensitivity of each level, arrive point by point, and are cached', async () => {
    const levels = [{ sparsity: 0.3 }, { pattern: '2:4' }, { bits: 3 }];
    const params = { recipe, step: { layers }, levels };
    expect((await ask('curves', { ...params, cachedOnly: true })).secondsLeft).toBeGreaterThan(0);
    const known = [];
    const emit = ({ kind, layer }) => kind === 'curve' && known.push(layer.curve.filter((at) => at !== null).length);
    const curves = await ask('curves', params, { emit });
    expect(known).toEqual([1, 2, 3, 1, 2, 3, 1, 2, 3, 1, 2, 3]);
    for (const [at, level] of levels.entries()) {
      const step = { layers, ...level, methods: [level.bits ? 'rtn' : 'wanda'] };
      const alone = await ask('sensitivity', { recipe, step });
      expect(curves.layers.map(({ name, curve }) => ({ name, sensitivity: curve[at] }))).toEqual(alone.layers);
    }
    expect(await ask('curves', { ...params, cachedOnly: true })).toEqual(curves);
  });

  test("take one of OBC's passes for all sparsities", async () => {
    const step = { methods: ['obc'], layers: [layer(0, 'k'), layer(0, 'v')] };
    const passes = vi.spyOn(obc, 'levels');
    const { layers } = await ask('curves', { recipe, step, levels: [{ sparsity: 0.3 }, { sparsity: 0.7 }] });
    expect(passes).toHaveBeenCalledTimes(2);
    const alone = await ask('sensitivity', { recipe, step: { ...step, sparsity: 0.7 } });
    expect(layers.map(({ curve }) => curve[1])).toEqual(alone.layers.map(({ sensitivity }) => sensitivity));
  });

  test("can follow a layer to the model's output", async () => {
    const request = { recipe, step: { layers: [layer(3, 'up')] }, thorough: true };
    const { measure, layers } = await ask('curves', { ...request, levels: [{ sparsity: 0.5 }] });
    expect([measure, layers[0].curve]).toEqual(['kl', [(await ask('sensitivity', request)).layers[0].sensitivity]]);
  });

  test('levels are read from text', () => {
    expect(['dense', '0.3', '30%', '2:4', '4bit', '4 bits'].map(parseLevel)).toEqual([
      ...[{}, { sparsity: 0.3 }, { sparsity: 0.3 }],
      ...[{ pattern: '2:4' }, { bits: 4 }, { bits: 4 }],
    ]);
    expect(['', '4', '1.5', '100%', '9bit', 'rank 4'].filter(parseLevel)).toEqual([]);
  });
});

describe.each(['uniform', 'owl', 'dp', 'rmi'])('%s', (allocate) => {
  test('meets a sparsity around the pins, as previewed', async () => {
    const pins = [{ layers: layer(0, 'down') }, { layers: layer(1, 'q'), pattern: '2:4' }];
    const step = { methods: ['magnitude'], sparsity: 0.6, allocate, pins };
    const layers = await apply({ methods: ['magnitude'], layers: [layer(0, 'down')] }, { ...step, fromDense: true });
    expect(sparsityOf(layers)).toBeCloseTo(0.6, 3);
    const results = new Map(layers.map((result) => [result.name, result]));
    expect([results.has(layer(0, 'down')), results.get(layer(1, 'q')).structure]).toEqual([false, '2:4']);
    const free = (await preview(step)).layers.filter(({ pinned }) => !pinned);
    expect(free).toHaveLength(26);
    for (const { name, level } of free) expect(results.get(name).sparsity).toBeCloseTo(level.sparsity, 3);
    expect(new Set(free.map(({ level }) => level.sparsity)).size > 1).toBe(allocate !== 'uniform');
  });

  test('meets a size with one scheme for q, k and v and one for gate and up, as previewed', async () => {
    const pins = [{ layers: layer(2, 'k'), bits: 7 }, { layers: layer(3, 'up') }];
    const step = { methods: ['rtn'], groupSize: 32, allocate, pins };
    const size = Math.ceil(bytesOf(await apply({ ...step, allocate: 'uniform', bits: 3 })) + ALL_WEIGHTS / 16);
    const layers = await apply({ ...step, size });
    const bits = (...at) => Number.parseInt(layers.find(({ name }) => name === layer(...at))?.structure ?? '0', 10);
    for (const block of [0, 1, 2, 3])
      expect([bits(block, 'k'), bits(block, 'v'), bits(block, 'up')]).toEqual(
        ['q', 'q', 'gate'].map((kind) => bits(block, kind)),
      );
    expect([bits(2, 'q'), bits(3, 'gate')]).toEqual([7, 0]);
    expect(bytesOf(layers)).toBeLessThanOrEqual(size);
    expect(bytesOf(layers) > size - ALL_WEIGHTS / 20).toBe(allocate !== 'uniform');
    expect((await preview({ ...step, size })).bytes).toBe(Math.ceil(bytesOf(layers)));
  });
});

test('rmi prunes the more redundant half of the blocks more, and dp expects less damage than uniform', async () => {
  const { basis } = await ask('budgetBasis', { recipe, step: { methods: ['magnitude'], allocate: 'rmi' } });
  const { layers } = await preview({ methods: ['magnitude'], allocate: 'rmi', sparsity: 0.7 });
  const rising = [0, 1, 2, 3].sort((a, b) => basis.ranks[a] - basis.ranks[b]);
  const sparsityIn = (block) => layers.find(({ name }) => name === layer(block, 'o')).level.sparsity;
  expect(rising.map(sparsityIn)).toEqual([0.67, 0.67, 0.73, 0.73]);
  expect((await preview({ methods: ['magnitude'], allocate: 'dp', sparsity: 0.5 })).damageShare).toBeLessThan(1);
});

test.each(['dp', 'rmi', 'global'])('%s keeps the mean of a pattern or a sparsity', async (allocate) => {
  const asked = allocate === 'global' ? { pins: [{ layers: '*.o_proj' }] } : { pattern: '4:8' };
  const layers = await apply({ methods: ['magnitude'], allocate, ...asked });
  expect(sparsityOf(layers)).toBeCloseTo(0.5, 2);
  expect(new Set(layers.map(({ structure }) => structure)).size).toBeGreaterThan(1);
});

test.each([
  [{ methods: ['rtn'], size: 1000 }, /cannot be made as small as 1 kB. At 2 bits it takes/],
  [{ methods: ['rtn'], size: 1e6, bits: 4 }, /a size or a bit width/],
  [{ methods: ['wanda'], size: 1e6 }, /takes no bit width/],
  [{ methods: ['rtn'], size: 1e6, allocate: 'global' }, /shares out a sparsity, not/],
  [{ methods: ['rtn'], size: 1e6, pins: [{ layers: '*.o_proj', sparsity: 0.5 }] }, /pinned dense or at a bit width/],
  [{ methods: ['rtn'], allocate: 'owl' }, /Give rtn a size/],
  [{ methods: ['wanda'], pins: [{ layers: '*.o_proj', bits: 4 }] }, /takes no bit width/],
  [{ methods: ['wanda'], pins: [{ layers: 'nothing' }] }, /No layer matches/],
  [{ methods: ['wanda'], layers: ['*.mlp.*'], pins: [{ layers: '*.o_proj' }] }, /matches none of the layers/],
  [{ methods: ['wanda'], pins: [{ layers: '*' }] }, /Every layer is pinned dense/],
  [{ methods: ['wanda'], sparsity: 0.5, pins: [{ layers: '*.mlp.*' }] }, /can be 31.7% at most/],
])('%j is refused', (step, message) => expect(apply(step)).rejects.toThrow(message));
