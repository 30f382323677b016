import { readdirSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Cancelled, InputError } from '../../src/base/errors';
import { silentMonitor } from '../../src/base/monitor';
import { range } from '../../src/base/range';
import { Cache } from '../../src/engine/cache';
import { samplesFor } from '../../src/engine/samples';
import { Journal } from '../../src/engine/training/journal';
import { addScaledInPlace } from '../../src/linalg/elementwise';
import { batchAt } from '../../src/methods/training/loop';
import { Trainable } from '../../src/methods/training/trainable';
import { CONTROL } from '../../src/protocol/rpc';
import { npy, npz } from '../data/support';
import { gaussian, nm, solve } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { random, weight, writeModel } from '../support/onnx';
import { chainRuleError, slopeError, slopes, tinyCalibration, tinyModel, trainingEngine } from '../support/training';

/** Central differences of a float32 loss. */
const SLOPE_TOLERANCE = 0.02;

const folder = scratchFolder();
const { apply, ask, subject, recipeFor, models } = trainingEngine(folder);
const nudged = (weights) => weights.map((a, at) => addScaledInPlace(gaussian(a.rows, a.cols, 50 + at, 0.05), a));

function smallClassifier(name, activation, labels) {
  const tensors = [weight('a', [6, 8]), weight('b', [8, 3])];
  const checkpoint = writeModel(join(folder, `${name}.onnx`), [null, 6], tensors, [
    'h = MatMul x a',
    `r = ${activation} h`,
    'y = MatMul r b',
  ]);
  const path = join(folder, `${name}.npz`);
  writeFileSync(
    path,
    npz({ x: npy(random([12, 6]).data, [12, 6]), ...(labels && { labels: npy(Int32Array.from(range(12), labels)) }) }),
  );
  return { checkpoint, calibration: { path } };
}

describe('the model as a method sees it', () => {
  test.each([
    ['next tokens', {}, 0],
    ['the dense model', {}, 1],
    ['a mix', {}, 0.4],
    ["an encoder's features", { checkpoint: tinyModel('bert') }, 0],
    ['classes', smallClassifier('labelled', 'Tanh', (sample) => sample % 3), 0],
    ['the dense model, for want of labels', smallClassifier('unlabelled', 'Tanh'), 0],
  ])('the gradient of the loss against %s matches finite differences', async (_, given, teacherShare) => {
    const { model, weights: dense } = await subject(given);
    const [weights, batch] = [nudged(dense), model.training.slice(0, 3)];
    const { loss, gradients } = await model.gradients(weights, batch, { teacherShare });
    const lossOf = () => model.loss(weights, batch, { teacherShare });
    expect(loss).toBeCloseTo(await lossOf(), 5);
    expect(slopeError(await slopes(weights.slice(0, 7), gradients, lossOf, 2e-3))).toBeLessThan(SLOPE_TOLERANCE);
    expect(await model.loss(dense, batch, { teacherShare: 1 })).toBeCloseTo(0, 6);
  });

  test("the labels' loss is the logarithm of the perplexity", async () => {
    const calibration = tinyCalibration(folder, 8);
    const { model, weights } = await subject({ calibration });
    const { dense } = await ask('evaluate', { recipe: recipeFor([]), data: calibration });
    expect(await model.loss(weights, range(8), { teacherShare: 0 })).toBeCloseTo(Math.log(dense.perplexity), 5);
  });

  test.each(['llama', 'gpt2'])(
    'text that %s wrote is taught from the states that it was drawn from',
    async (family) => {
      const given = { checkpoint: tinyModel(family), sampledWindows: 3 };
      // The second reads the windows and their states from the cache.
      for (const { model, weights, data } of [await subject(given), await subject(given)]) {
        const written = model.training.slice(-3);
        expect(model.training.filter((sample) => data.denseState(sample))).toEqual(written);
        expect(await model.loss(weights, written, { teacherShare: 1 })).toBeCloseTo(0, 6);
        expect(await model.loss(nudged(weights), written, { teacherShare: 1 })).toBeGreaterThan(1e-4);
      }
    },
  );

  test('spent gradients are written over, with the same values as fresh ones', async () => {
    const { model, weights } = await subject();
    const measure = (batch, spent) => model.gradients(weights, batch, { teacherShare: 0 }, spent);
    const [first, second] = [model.training.slice(0, 2), model.training.slice(2, 5)];
    const [{ gradients: spent }, fresh] = [await measure(first), await measure(second)];
    const again = await measure(second, spent);
    expect(again).toEqual(fresh);
    expect(again.gradients.every((gradient, at) => gradient === spent[at])).toBe(true);
  });

  test("one block's gradients match finite differences", async () => {
    const { model, weights: dense, layers } = await subject();
    const state = await model.advance(await model.enter(model.training), 'dense');
    const [target, weights] = [await model.advance(state, dense), nudged(dense)];
    const measure = () => model.blockGradients(state, weights, target);
    const own = weights.filter((_, at) => layers[at].block === 1);
    const pairs = await slopes(own, (await measure()).gradients, async () => (await measure()).loss, 2e-3);
    expect(slopeError(pairs)).toBeLessThan(SLOPE_TOLERANCE);
    expect(model.activations(target)).toMatchObject({ rows: 8, cols: 8 * 16 });
  });

  test('a layer-wise method inside a run gives what it gives as a step', async () => {
    const { model, weights } = await subject();
    const inside = await model.compress(() => ({ methods: ['wanda'], pattern: nm(2, 4) }), weights, silentMonitor);
    const { results } = await apply({ methods: ['wanda'], pattern: '2:4' });
    const masks = (all) => all.map(({ mask }) => mask.kept.join('')).sort();
    expect(masks(inside)).toEqual(masks(results));
  });

  test.each([
    [20, 8],
    [9, 8],
    [8, 7],
  ])('of %i windows it trains on %i of the calibration, and holds another out', async (windows, count) => {
    const calibration = tinyCalibration(folder, windows);
    const { samples, training, heldOut } = (await subject({ calibration })).data;
    const textOf = (from, batch) => batch.map((sample) => from.batch(sample, sample + 1).input_ids.data.join());
    const calibrated = textOf(await samplesFor(await models.get(tinyModel()), calibration, 'calibration'), range(8));
    expect(textOf(samples, training).filter((text) => calibrated.includes(text))).toHaveLength(count);
    expect(textOf(samples, heldOut).map((text) => calibrated.includes(text))).toEqual([count < 8]);
    expect(training).not.toContain(heldOut[0]);
  });
});

describe('the loop', () => {
  test('each epoch takes every sample once, in an order of its own', () => {
    const epochs = [0, 1].map((epoch) => range(4).flatMap((index) => batchAt(range(12), 3, 4 * epoch + index, 5)));
    for (const epoch of epochs) expect(epoch.toSorted((a, b) => a - b)).toEqual(range(12));
    expect(epochs[0]).not.toEqual(epochs[1]);
  });

  test('the chain rule reaches the core, wrappers and factors of a result', async () => {
    const pair = (left, right) => ({ left: gaussian(...left, 1), right: gaussian(...right, 2) });
    const { core, mask } = solve('magnitude', gaussian(6, 8, 3));
    const layer = new Trainable({ core, wrappers: pair([6, 3], [8, 2]), lowRank: pair([6, 2], [2, 8]) });
    expect(await chainRuleError(layer)).toBeLessThan(1e-3);
    const [ofCore] = new Trainable({ core, mask }).gradientsFrom(gaussian(6, 8, 4));
    expect(Uint8Array.from(ofCore.data, (value) => value !== 0)).toEqual(mask.kept);
  });

  test('a checkpoint is resumed, and a damaged one leaves the state as it was', () => {
    const cache = new Cache(join(folder, 'checkpoints'));
    const begin = () => {
      const state = [new Uint8Array(2), new Float32Array(1000)];
      return { state, record: new Journal(cache, 'run', silentMonitor).beginLoop(state, 9) };
    };
    const { state, record } = begin();
    for (const array of state) array.fill(3);
    record.stepped(1);
    record.save();
    expect(begin()).toMatchObject({ state, record: { done: 1 } });
    const files = readdirSync(cache.folder).map((name) => join(cache.folder, name));
    const [largest] = files.sort((a, b) => statSync(b).size - statSync(a).size);
    truncateSync(largest, 100);
    expect(begin()).toMatchObject({ state: [new Uint8Array(2), new Float32Array(1000)], record: { done: 0 } });
  });

  test('a cancelled run goes on from where it was', async () => {
    const step = { methods: ['magnitude', 'distill'], options: { iterations: 40 }, layers: ['*.1.mlp.*'] };
    const looksOf = async (most) => {
      let looks = 0;
      const control = () => (++looks > most ? CONTROL.cancel : CONTROL.run);
      await apply(step, { call: { control } }).catch((error) => expect(error).toBeInstanceOf(Cancelled));
      return looks;
    };
    const whole = await looksOf(Infinity);
    rmSync(join(folder, 'cache'), { recursive: true });
    await looksOf(0.8 * whole);
    expect(await looksOf(Infinity)).toBeLessThan(0.4 * whole);
  });
});

describe('a step that trains', () => {
  const distill = { methods: ['distill'], options: { iterations: 30 } };

  test('distill brings the model nearer to the dense one, in a chain as in steps of its own', async () => {
    const chained = await apply({ ...distill, methods: ['wanda', 'distill', 'rtn'], pattern: '2:4', bits: 8 });
    const steps = [{ methods: ['wanda'], pattern: '2:4' }, distill];
    expect((await apply([...steps, { methods: ['rtn'], bits: 8 }])).results).toEqual(chained.results);
    expect(chained.layers[0]).toMatchObject({ method: 'wanda,distill,rtn', structure: '2:4, 8 bits' });
    const { curve } = (await apply(steps)).layers[0];
    expect(curve.at(-1)[1]).toBeLessThan(curve[0][1] / 2);
  });

  test("a start takes the trainer's pattern and the step's allocation", async () => {
    const { layers } = await apply({ methods: ['wanda', 'cast'], options: { iterations: 1 } });
    expect(layers[0]).toMatchObject({ structure: '2:4', notes: { maskChanged: expect.any(Number) } });
    const shared = { sparsity: 0.6, allocate: 'owl' };
    const sparsities = async (step) => (await apply({ ...step, ...shared })).layers.map(({ sparsity }) => sparsity);
    expect(await sparsities({ methods: ['distill'], options: { iterations: 1 } })).toEqual(
      await sparsities({ methods: ['alps'] }),
    );
  });

  test('a worse result is named, and can be swapped for the start without training again', async () => {
    const given = smallClassifier('unlabelled', 'Tanh');
    const start = { methods: ['magnitude'], sparsity: 0.1 };
    const wrecking = { methods: ['distill'], options: { iterations: 3, learningRate: 5 } };
    const { worse, warnings, layers } = await apply([start, wrecking], given);
    expect(layers[0].notes.heldOutAfter).toBeGreaterThan(layers[0].notes.heldOutBefore);
    expect(warnings).toContain(`${worse} With --revert-if-worse, its start is kept.`);
    const steps = [start, { ...wrecking, revertIfWorse: true }];
    expect((await ask('estimate', { recipe: recipeFor(steps, given) })).seconds).toBe(0);
    const reverted = await apply(steps, given);
    expect(reverted).toMatchObject({ layers: (await apply(start, given)).layers, worse: undefined });
    expect(reverted.warnings.join()).toContain('Its start was kept');
  });

  test('a run that returns its starting mask says so', async () => {
    const { warnings } = await apply({ methods: ['wanda', 'susi'], options: { iterations: 1, learningRate: 1e-9 } });
    expect(warnings.filter((warning) => /start/.test(warning))).toHaveLength(1);
  });

  test.each([
    [{ methods: ['distill'] }, smallClassifier('ruleless', 'Hardmax'), /Hardmax/],
    [{ methods: ['distill'] }, { calibration: { stats: join(tinyModel(), 'model.safetensors') } }, /statistics file/],
    [{ methods: ['gptq', 'distill'] }, {}, /already quantized/],
    [{ methods: ['cast'], sparsity: 0.5 }, {}, /N:M patterns only/],
    [{ methods: ['cast'], allocate: 'owl' }, {}, /takes no allocation/],
    [{ methods: ['cast'], layers: ['model.embed_tokens.weight'] }, {}, /does not reach it/],
  ])('%j is refused at planning', async (step, given, cause) => {
    const error = await ask('estimate', { recipe: recipeFor(step, given) }).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(cause);
  });

  test('divergence and a label without a class are named', async () => {
    const exploding = {
      methods: ['magnitude', 'distill'],
      options: { iterations: 9, optimizer: 'sgd', learningRate: 1e30, weightDecay: 1e30 },
    };
    await expect(
      apply(
        exploding,
        smallClassifier('labelled', 'Tanh', () => 1),
      ),
    ).rejects.toThrow(/diverged/);
    await expect(
      apply(
        distill,
        smallClassifier('mislabelled', 'Tanh', () => 7),
      ),
    ).rejects.toThrow(/label 7, but the model has 3/);
  });
});
