import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { range } from '../../src/base/range';
import { batchGradients } from '../../src/engine/fisher/batch-gradients';
import { outputNoise } from '../../src/engine/fisher/noise';
import { sweepBackward } from '../../src/engine/fisher/sweep';
import { loadResult, loadScores } from '../../src/engine/stored';
import { setThreads } from '../../src/linalg/addon';
import { scaleInPlace } from '../../src/linalg/elementwise';
import { backpropagate } from '../../src/models/backprop';
import { npy } from '../data/support';
import { recipeOf, SAMPLE_MODEL, testEngine, writeMatrices } from '../support/engine';
import { matrix, maxDifference, toRows } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { relativeError, withModel } from '../support/networks';
import { node, random, weight, writeModel } from '../support/onnx';
import { flip, sum, tabulate, times } from '../support/plain';

setThreads(1);
const folder = scratchFolder();
const { ask, cache } = testEngine(join(folder, 'cache'));
const TEXT = { samples: 16, length: 32 };
const apply = (steps, model = SAMPLE_MODEL, data: object = TEXT) =>
  ask('apply', { recipe: recipeOf(model, steps, data) });

/** A classifier with a grouped convolution, and samples without labels for it. */
const CONVOLUTIONS = writeModel(
  join(folder, 'convolutions.onnx'),
  [null, 4, 5, 5],
  [weight('grouped', [6, 2, 3, 3]), weight('plain', [8, 6, 3, 3]), weight('last', [5, 8])],
  [
    node('a = Conv x grouped', { group: 2 }),
    'b = Tanh a',
    'c = Conv b plain',
    'd = Flatten c',
    node('y = Gemm d last', { transB: 1 }),
  ],
);
const IMAGES = { path: join(folder, 'images.npy') };
writeFileSync(IMAGES.path, npy(random([300, 4, 5, 5]).data, [300, 4, 5, 5]));

describe('the gradients of many batches', () => {
  const all = random([12, 4, 5, 5]);
  const inputOf = (samples) => ({
    x: {
      ...all,
      dims: [samples.length, 4, 5, 5],
      data: Float32Array.from(samples.flatMap((sample) => [...all.data.subarray(100 * sample, 100 * sample + 100)])),
    },
  });
  /** Of the mean of ½ ‖output‖². */
  const lossOf = (samples) => (output) => scaleInPlace(output, 1 / samples.length);

  test.each([
    [1, 'by batch'],
    [3, 'by block'],
    [6, 'by batch'],
  ])('in batches of %i and %s, each is that of a backward pass of its own', (size, order) =>
    withModel(CONVOLUTIONS, async (model) => {
      const network = Object.create(model.network(), { batchSize: { value: () => 5 } });
      const names = ['grouped', 'plain', 'last'];
      const batches = range(12 / size).map((batch) => range(size).map((at) => 11 - batch * size - at));
      const request = { batches, labels: 'data', seed: 0, wanted: [0, 1, 2], order };
      const seen = names.map(() => []);
      const subject = { network, names, weights: model.readMatrix, inputOf, lossOf };
      for await (const { batch, layer, gradient } of batchGradients(subject, request, silentMonitor)) {
        seen[layer].push(batch);
        let expected;
        await backpropagate(model.network(), {
          batch: inputOf(batches[batch]),
          weights: model.readMatrix,
          wanted: { weights: names },
          loss: lossOf(batches[batch]),
          receive({ weights }) {
            expected ??= weights.get(names[layer]);
          },
        });
        expect(relativeError(gradient.data, expected.data)).toBeLessThan(1e-5);
      }
      expect(seen).toEqual(names.map(() => range(batches.length)));
    }),
  );

  test('a sweep finishes a block before the next, and gives the same signals with no memory to spare', () =>
    withModel(SAMPLE_MODEL, async (model) => {
      const layers = model.tensors.filter(({ role, block }) => role === 'v' && block > 0).map(({ name }) => name);
      const parts = [0, 1].map((part) => ({
        input_ids: { type: 'int64', dims: [1, 9], data: BigInt64Array.from(range(9), (at) => BigInt(7 * at + part)) },
      }));
      async function arrivals(keptBytes) {
        const sweep = {
          layers,
          parts,
          keptBytes,
          weights: () => model.readMatrix,
          lossOf: (part) => outputNoise('language', part),
        };
        const seen = [];
        for await (const { signals } of sweepBackward(model.network(), sweep, silentMonitor)) seen.push(...signals);
        return seen;
      }
      const [roomy, tight] = [await arrivals(1e9), await arrivals(0)];
      expect(tight.map(([name]) => name)).toEqual(layers.toReversed().flatMap((name) => [name, name]));
      for (const [at, [, { outputGradient }]] of roomy.entries()) {
        expect(relativeError(tight[at][1].outputGradient.data, outputGradient.data)).toBeLessThan(1e-4);
      }
    }));

  test.each([
    ['classifier', (p, i, j) => (i === j ? p[i] : 0) - p[i] * p[j]],
    ['encoder', (_, i, j) => Number(i === j)],
  ])("the noise on the %s's output has its Fisher matrix as covariance", (task, entry) => {
    const [p, count] = [[0.7, 0.2, 0.1], 20_000];
    const noise = toRows(outputNoise(task, 1)(matrix(Array(count).fill(p.map(Math.log))), 0));
    const covariance = times(flip(noise), noise)
      .flat()
      .map((total) => total / count);
    expect(maxDifference(covariance, tabulate(3, 3, (i, j) => entry(p, i, j)).flat())).toBeLessThan(0.015);
  });
});

describe('Fisher saliency', () => {
  const recipe = recipeOf(SAMPLE_MODEL, [], { samples: 16, length: 128 });
  const measure = async (request, of = recipe) =>
    (await ask('sensitivity', { recipe: of, ...request })).layers.map(({ sensitivity }) => sensitivity);

  function rankCorrelation(a, b) {
    const [first, second] = [a, b].map((values) => values.map((x) => values.filter((other) => other < x).length));
    return 1 - (6 * sum(first.map((rank, at) => (rank - second[at]) ** 2))) / (a.length ** 3 - a.length);
  }

  test('ranks the layers as the thorough measure does, which the quick one does not, and is cached by itself', async () => {
    const [quick, thorough] = [await measure({}), await measure({ thorough: true })];
    expect(await measure({ fisher: true, cachedOnly: true })).toEqual([]);
    const fisher = await measure({ fisher: true });
    expect(rankCorrelation(fisher, thorough)).toBeGreaterThan(0.9);
    expect(rankCorrelation(quick, thorough)).toBeLessThan(0.6);
    expect(Math.abs(Math.log(sum(fisher) / sum(thorough)))).toBeLessThan(Math.log(1.5));
    expect(await measure({ fisher: true, cachedOnly: true })).toEqual(fisher);
  });

  test('is near the divergence for a small change of convolutions, grouped or not', async () => {
    const [images, step] = [recipeOf(CONVOLUTIONS, [], IMAGES), { methods: ['magnitude'], sparsity: 0.2 }];
    const [fisher, thorough] = [
      await measure({ step, fisher: true }, images),
      await measure({ step, thorough: true }, images),
    ];
    expect(fisher.length).toBeGreaterThan(1);
    for (const [at, value] of fisher.entries())
      expect(Math.abs(Math.log(value / thorough[at]))).toBeLessThan(Math.log(2));
  });

  test('is refused together with the thorough measure, and for what is no layer', async () => {
    await expect(measure({ fisher: true, thorough: true })).rejects.toThrow(/either the thorough or the Fisher/);
    const step = { methods: ['magnitude'], layers: ['*embed_tokens*'] };
    await expect(measure({ fisher: true, step })).rejects.toMatchObject({ name: 'InputError' });
  });
});

describe('the Fisher pruners as steps', () => {
  const heldOut = ({ layers }) => layers[0].notes.heldOutAfter;
  const zerosOf = ({ layers }) =>
    layers.map(({ result }) => loadResult(cache, result).core.data.filter((value) => value === 0).length);
  const sizeOf = ({ layers }) => sum(layers.map(({ result }) => loadResult(cache, result).core.data.length));
  /** Without labels, the held-out loss is the divergence from the dense model. */
  const prune = (id, step) => apply([{ methods: [id], layers: ['grouped', 'plain'], ...step }], CONVOLUTIONS, IMAGES);

  test.each(['woodfisher', 'mfac', 'cap'])(
    '%s prunes an exact count, stores its scores, and gains from its Fisher matrix',
    async (id) => {
      const run = (options) => prune(id, { sparsity: 0.7, options: { gradients: 256, ...options } });
      const [state, blind] = [await run({}), await run({ dampingMode: 'absolute', damping: 1e6 })];
      expect(sum(zerosOf(state))).toBe(Math.floor(0.7 * sizeOf(state)));
      expect(heldOut(state)).toBeLessThan(heldOut(blind));
      expect(loadScores(cache, state.layers[0].scores).data.every((score) => score > 0)).toBe(true);
    },
  );

  test('scores outlast a later step on their mask, and come back when they are lost', async () => {
    const layers = ['grouped', 'plain'];
    const steps = [
      { methods: ['cap'], layers, sparsity: 0.5, options: { gradients: 8 } },
      { methods: ['rtn'], layers },
    ];
    const [{ scores }] = (await apply(steps, CONVOLUTIONS, IMAGES)).layers;
    const before = loadScores(cache, scores);
    cache.remove(scores);
    await apply(steps, CONVOLUTIONS, IMAGES);
    expect(loadScores(cache, scores)).toEqual(before);
  });

  test.each(['adam', 'mfac'])(
    'gradual pruning to 2:6 with %s keeps the pattern, and beats one shot',
    async (optimizer) => {
      const run = (options) => prune('cap', { pattern: '2:6', options: { gradients: 256, ...options } });
      const gradual = await run({ rounds: 2, iterations: 40, optimizer });
      for (const { result } of gradual.layers) {
        const { data } = loadResult(cache, result).core;
        const zeros = range(data.length / 6).map(
          (group) => data.subarray(6 * group, 6 * group + 6).filter((w) => w === 0).length,
        );
        expect(new Set(zeros)).toEqual(new Set([4]));
      }
      expect(heldOut(gradual)).toBeLessThan(heldOut(await run({})));
    },
  );

  test('labels are drawn or taken from the data, and data without any says so', async () => {
    const run = (labels) =>
      apply([{ methods: ['woodfisher'], layers: ['*.3.*o_proj*'], options: { gradients: 8, labels } }]);
    expect(heldOut(await run('sampled'))).not.toBe(heldOut(await run('data')));
    const { warnings } = await prune('mfac', { options: { gradients: 8, labels: 'data' } });
    expect(warnings.join()).toMatch(/no labels to take for labels=data/);
    await expect(prune('woodfisher', { options: { taylor: true } })).rejects.toThrow(/needs labels=data/);
  });

  test('the global allocation with magnitude removes the smallest weights of all, without a model to run', async () => {
    const file = writeMatrices(join(folder, 'two.safetensors'), {
      'a.weight': matrix([
        [1, -2],
        [3, 9],
      ]),
      'b.weight': matrix([
        [-4, 5, 6],
        [7, -8, 10],
      ]),
    });
    const step = { methods: ['magnitude'], allocate: 'global', layers: ['a.weight', 'b.weight'] };
    const { layers } = await apply([{ ...step, sparsity: 0.4 }], file, {});
    expect(layers.flatMap(({ result }) => [...loadResult(cache, result).core.data])).toEqual([
      0, 0, 0, 9, 0, 5, 6, 7, -8, 10,
    ]);
    await expect(apply([{ ...step, layers: ['a.weight'], pattern: '1:2' }], file, {})).rejects.toThrow(
      /not an N:M pattern/,
    );
  });
});
