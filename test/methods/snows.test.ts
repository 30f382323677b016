import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { range } from '../../src/base/range';
import { countOf } from '../../src/formats/storage-types';
import { gramOf } from '../../src/linalg/dense';
import { addScaledInPlace, dot } from '../../src/linalg/elementwise';
import { copyOf, zerosLike } from '../../src/linalg/matrix';
import { newtonStep } from '../../src/methods/newton';
import { npy, npz } from '../data/support';
import { exactRefit, offMask } from '../support/exact';
import { correlatedInputs, gaussian, solve, toRows } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { relativeError } from '../support/networks';
import { node, weight, writeModel } from '../support/onnx';
import { solveSystem } from '../support/plain';
import { slopeError, slopes, tinyModel, trainingEngine } from '../support/training';

const DIFFERENCE_TOLERANCE = 0.01;
const EXACT = { damping: 0, cgIterations: 100, tolerance: 0, relativeTolerance: 1e-6 };
const SAMPLES = 40;

const folder = scratchFolder();
const { apply, subject } = trainingEngine(folder);

function given(name, dims, tensors, nodes) {
  const path = join(folder, `${name}.npz`);
  writeFileSync(path, npz({ x: npy(correlatedInputs(SAMPLES, countOf(dims), 1).data, [SAMPLES, ...dims]) }));
  return {
    checkpoint: writeModel(join(folder, `${name}.onnx`), [null, ...dims], tensors, nodes),
    calibration: { path },
  };
}

const perceptron = given(
  'perceptron',
  [6],
  [weight('a', [6, 4]), weight('b', [4, 3])],
  ['h = MatMul x a', 'g = Gelu h', 'y = MatMul g b'],
);
const convolutional = given(
  'convolutional',
  [4, 5, 5],
  [weight('a', [4, 2, 3, 3]), weight('b', [4, 4, 2, 2]), weight('c', [16, 3])],
  [
    node('h = Conv x a', { group: 2, pads: [1, 1, 1, 1] }),
    'g = Elu h',
    's = Add g x',
    node('k = Conv s b', { strides: [2, 2] }),
    'r = Gelu k',
    'f = Flatten r',
    'y = MatMul f c',
  ],
);

/** The first unit's loss over `steps` operations, and its weights pruned to a half. */
async function firstUnit(on, steps) {
  const { model, weights, data } = await subject(on);
  const [unit] = model.units();
  const objective = await model.horizon(unit, steps)(await model.enter(model.training), weights);
  const pruned = unit.map((layer) => solve('magnitude', weights[layer]));
  return {
    objective,
    dense: unit.map((layer) => weights[layer]),
    start: pruned.map(({ core }) => core),
    kept: pruned.map(({ mask }) => mask.kept),
    inputs: () => model.training.flatMap((sample) => [...data.samples.batch(sample, sample + 1).x.data]),
  };
}

async function iterate({ objective, start, kept }, times, settings) {
  const steps = [];
  while (steps.length < times)
    steps.push(await newtonStep(objective, steps.at(-1)?.point ?? start, kept, { ...EXACT, ...settings }));
  return steps;
}

describe('the K-step loss', () => {
  test.each([
    ['a GELU network', perceptron, 2, 1],
    ['a residual CNN', convolutional, 4, 1],
    ["a decoder's attention, into the next block", { checkpoint: tinyModel('llama') }, 6, 3],
    ["an encoder's attention", { checkpoint: tinyModel('bert') }, 3, 3],
  ])('of %s has the gradient and the symmetric Hessian that differences give', async (_, on, steps, variables) => {
    const { objective, start, dense } = await firstUnit(on, steps);
    expect(start).toHaveLength(variables);
    expect(await objective.loss(dense)).toBeCloseTo(0, 9);
    const { gradients, hessianTimes } = await objective.expand(start);
    const [a, b] = [10, 20].map((seed) => start.map(({ rows, cols }, at) => gaussian(rows, cols, seed + at)));
    const [Ha, Hb] = [await hessianTimes(a), await hessianTimes(b)];
    const inner = (x, y) => x.reduce((sum, part, at) => sum + dot(part, y[at]), 0);
    expect(inner(a, Hb) / inner(b, Ha)).toBeCloseTo(1, 3);
    const step = 1e-3;
    const movedBy = (by) => objective.expand(start.map((part, at) => addScaledInPlace(copyOf(part), a[at], by)));
    const [above, below] = [await movedBy(step), await movedBy(-step)];
    for (const [at, { data }] of Ha.entries()) {
      const bend = above.gradients[at].data.map(
        (value, index) => (value - below.gradients[at].data[index]) / (2 * step),
      );
      expect(relativeError(data, bend)).toBeLessThan(DIFFERENCE_TOLERANCE);
    }
    expect(slopeError(await slopes(start, gradients, () => objective.loss(start), 2e-3))).toBeLessThan(
      DIFFERENCE_TOLERANCE,
    );
  });

  test('grows with each operation that counts, until the network ends', async () => {
    const losses = [];
    for (const steps of range(4)) {
      const { objective, start } = await firstUnit(perceptron, steps);
      losses.push(await objective.loss(start));
    }
    expect(losses.slice(1).map((loss, at) => Math.sign(loss - losses[at]))).toEqual([1, 1, 0]);
  });
});

describe('Newton steps', () => {
  test('with K = 0 reach the masked least squares: in one step undamped, and in several damped', async () => {
    const unit = await firstUnit(perceptron, 0);
    const data = Float32Array.from(unit.inputs());
    const best = exactRefit(
      toRows(unit.dense[0]),
      toRows(gramOf({ rows: data.length / 6, cols: 6, data })),
      unit.kept[0],
    );
    const [undamped] = await iterate(unit, 1);
    const damped = await iterate(unit, 60, { damping: 0.02 });
    const errorOf = ({ point }) => relativeError(point[0].data, best.flat());
    expect(undamped.length).toBe(1);
    expect(errorOf(undamped)).toBeLessThan(1e-4);
    expect(errorOf(damped[0])).toBeGreaterThan(1e-2);
    expect(errorOf(damped.at(-1))).toBeLessThan(1e-3);
  });

  test.each([
    ['plain', undefined],
    [
      'preconditioned',
      (r) => r.map((part) => ({ ...part, data: part.data.map((value, at) => value * (1 + (at % 5))) })),
    ],
  ])('by %s conjugate gradients equal a solve with the whole Hessian', async (_, precondition) => {
    const [unit, damping] = [await firstUnit(perceptron, 2), 0.1];
    const [[start], [kept]] = [unit.start, unit.kept];
    const free = range(kept.length).filter((at) => kept[at]);
    const { gradients, hessianTimes } = await unit.objective.expand([start]);
    const hessian = [];
    for (const at of free) {
      const direction = zerosLike(start);
      direction.data[at] = 1;
      const [{ data }] = await hessianTimes([direction]);
      hessian.push(free.map((other) => data[other] + (other === at ? damping : 0)));
    }
    const expected = solveSystem(
      hessian,
      free.map((at) => -gradients[0].data[at]),
    );
    const [{ point, length }] = await iterate(unit, 1, { damping, precondition });
    expect(free).toHaveLength(12);
    expect(
      relativeError(
        free.map((at) => (point[0].data[at] - start.data[at]) / length),
        expected,
      ),
    ).toBeLessThan(1e-3);
  });

  test("from the layer's own optimum, trade its error for a lower one further on, and never raise the loss", async () => {
    const [own, deep] = [await firstUnit(perceptron, 0), await firstUnit(perceptron, 2)];
    const [{ point: start }] = await iterate(own, 1);
    const steps = await iterate({ ...deep, start }, 5, { damping: 1e-4 });
    const losses = steps.map(({ loss }) => loss);
    expect(losses).toEqual(losses.toSorted((a, b) => b - a));
    expect(losses.at(-1)).toBeLessThan(0.99 * losses[0]);
    expect(await own.objective.loss(steps.at(-1).point)).toBeGreaterThan(1.01 * (await own.objective.loss(start)));
  });

  test('go downhill where the curvature is negative, and stay where no step helps', async () => {
    const start = [{ rows: 1, cols: 2, data: Float32Array.of(1, 0) }];
    const hill = (loss) => ({
      loss,
      expand: async () => ({
        loss: -0.5,
        gradients: [{ ...start[0], data: Float32Array.of(-1, 3) }],
        hessianTimes: async ([p]) => [addScaledInPlace(zerosLike(p), p, -1)],
      }),
    });
    const stepOn = async (loss) => toRows((await newtonStep(hill(loss), start, [Uint8Array.of(1, 0)], EXACT)).point[0]);
    expect(await stepOn(async ([x]) => -dot(x, x) / 2)).toEqual([[2, 0]]);
    expect(await stepOn(async () => Number.NaN)).toEqual([[1, 0]]);
  });
});

describe('snows', () => {
  test.each([
    ['a CNN', convolutional, { methods: ['magnitude'], sparsity: 0.5 }],
    ['a transformer', {}, { methods: ['wanda'], pattern: '2:4' }],
  ])('keeps the mask of %s, and brings it nearer to the dense model', async (_, on, start) => {
    const before = await apply(start, on);
    const after = await apply([start, { methods: ['snows'] }], on);
    expect(after.results.map(({ mask }) => mask)).toEqual(before.results.map(({ mask }) => mask));
    expect(after.results.flatMap(offMask)).toEqual([]);
    const { model, names } = await subject(on);
    const distanceOf = ({ layers, results }) => {
      const weights = names.map((name) => results[layers.findIndex((layer) => layer.name === name)].core);
      return model.loss(weights, model.training, { teacherShare: 1 });
    };
    expect(await distanceOf(after)).toBeLessThan(0.8 * (await distanceOf(before)));
  });

  test('under a mask that keeps everything returns the dense weights', async () => {
    const { results } = await apply(
      { methods: ['magnitude', 'snows'], sparsity: 1e-9, options: { preset: 'paper' } },
      perceptron,
    );
    expect(results.map(({ core }) => core)).toEqual((await subject(perceptron)).weights);
  });
});
