// Every rule, and every rule applied twice, against central differences.
import { afterAll, expect, test } from 'vitest';
import { differentiate } from '../../src/graph/gradient/differentiate';
import { Program } from '../../src/graph/gradient/program';
import { OPERATORS } from '../../src/graph/gradient/table';
import { Tape } from '../../src/graph/gradient/tape';
import { SessionCache } from '../../src/graph/session-cache';
import { gaussian } from '../support/layers';
import { relativeError } from '../support/networks';

const STEP = 4e-3;
/** Of the largest entry. The differences are taken in float32. */
const TOLERANCE = 3e-3;

const sessions = new SessionCache();
afterAll(() => sessions.release());

const applying =
  (op, attributes) =>
  (t, ...inputs) =>
    t.op(op, inputs, attributes);
const onPositive =
  (op) =>
  (t, x, ...rest) =>
    t.op(op, [t.shift(t.mul(x, x), 0.5), ...rest]);
const window = (kernel_shape, strides, dilations, pads, more) => ({ kernel_shape, strides, dilations, pads, ...more });
const indices = (t, dims, values) => t.constant(dims, BigInt64Array.from(values, BigInt));
const [ROWS, BROADCAST] = [
  [[2, 3]],
  [
    [2, 1, 3],
    [4, 1],
  ],
];

/** For each operator: the shapes of the inputs, and what is computed from them if not just the operator. */
// biome-ignore format: a table
const CASES = [
  ...['Identity', 'Neg', 'Exp', 'Sin', 'Cos', 'Erf', 'Tanh', 'Sigmoid', 'Softplus', 'Relu', 'Abs', 'Gelu', 'Softmax'].map((op) => [op, ROWS]),
  ...['Add', 'Sub', 'Mul', 'Max', 'Min'].map((op) => [op, BROADCAST]),
  ['Gelu', ROWS, applying('Gelu', { approximate: 'tanh' })],
  ['Sqrt', ROWS, onPositive('Sqrt')],
  ['Log', ROWS, onPositive('Log')],
  ['Div', BROADCAST, (t, a, b) => t.div(a, t.op('Exp', [b]))],
  ['Pow', BROADCAST, onPositive('Pow')],
  ...[2, 3].map((power) => ['Pow', ROWS, (t, x) => t.op('Pow', [x, t.scalar(power)])]),
  ['Where', BROADCAST, (t, a, b) => t.op('Where', [t.op('Greater', [a, b]), a, t.neg(b)])],
  ['Reshape', ROWS, (t, x) => t.reshape(t.reshape(x, [-1]), [3, 2])],
  ['Transpose', [[2, 3, 4]], (t, x) => t.transpose(t.swap(x), [2, 0, 1])],
  ['Expand', BROADCAST, (t, a, b) => t.sub(t.expand(a, [2, 2, 4, 3]), b)],
  ['Slice', [[7, 2]], (t, x) => t.concat([[0, 2], [1, 3], [1, 2], [4, 6]].map(([from, to]) => t.slice(x, 0, from, to)), 0)],
  ['Slice', [[6, 5]], (t, x) => t.stride(t.stride(x, 0, 1, 2, 3), 1, 1, 2, 2)],
  ['Pad', ROWS, (t, x) => t.pad(x, 1, 2, 1)],
  ['Concat', [[2, 1], [2, 3]], applying('Concat', { axis: 1 })],
  ['Gather', [[2, 3, 2]], (t, x) => t.op('Gather', [x, indices(t, [2, 2], [2, 0, -1, 2])], { axis: 1 })],
  ['GatherElements', ROWS, (t, x) => t.op('GatherElements', [x, indices(t, [2, 2], [1, 1, 2, 0])], { axis: 1 })],
  ['ScatterElements', [[3], [4]], (t, a, b) => t.op('ScatterElements', [a, t.integers([2, 0, 2, 2]), b], { axis: 0, reduction: 'add' })],
  ['MatMul', [[2, 2, 3], [3, 2]]],
  ['MatMul', [[2, 1, 2, 3], [2, 3, 2]]],
  ['MatMul', [[1, 4, 4], [1, 4, 1]]],
  ['Gemm', [[2, 3], [3, 4], [4]]],
  ['Gemm', [[2, 3], [4, 3]], applying('Gemm', { transB: 1 })],
  ['Gemm', [[3, 2], [3, 4]], applying('Gemm', { transA: 1 })],
  ['Gemm', [[3, 2], [4, 3]], applying('Gemm', { transA: 1, transB: 1 })],
  ['Gemm', [[1, 2], [2, 130]]],
  ...['Sum', 'Mean', 'Max'].map((kind) => [`Reduce${kind}`, [[2, 3, 2]], (t, x) => t.reduce(kind, x, [0, -1])]),
  ['Softmax', [[2, 3, 4], [2, 4, 2]], (t, scores, values) => t.op('MatMul', [t.op('Softmax', [scores]), values])],
  ['LayerNormalization', [[2, 4], [4], [4]], applying('LayerNormalization', { epsilon: { real: 0.1 } })],
  ['Conv', [[2, 2, 3, 4], [4, 1, 2, 3]], applying('Conv', window([2, 3], [1, 1], [2, 1], [1, 0, 2, 1], { group: 2 }))],
  ['Conv', [[1, 2, 6, 4], [2, 2, 3, 2]], applying('Conv', window([3, 2], [2, 3], [1, 2], [0, 2, 0, 0], { group: 1 }))],
  ['Conv', [[1, 1, 2, 3, 2], [2, 1, 2, 2, 1]], applying('Conv', window([2, 2, 1], [1, 2, 1], [1, 1, 1], [0, 1, 0, 1, 0, 0], { group: 1 }))],
  ['ConvTranspose', [[2, 2, 3], [2, 2, 3]], applying('ConvTranspose', window([3], [2], [1], [1, 0], { group: 2, output_padding: [1] }))],
  ['MaxPool', [[2, 1, 3, 4]], applying('MaxPool', window([2, 3], [1, 2], [1, 1], [0, 1, 1, 0]))],
];

/** Evenly spaced values in a random order, none of them 0, so that no step crosses a kink. */
function apart(counts) {
  const total = counts.reduce((sum, count) => sum + count, 0);
  const order = [...gaussian(1, total, 1).data.entries()].sort(([, a], [, b]) => a - b);
  const values = order.map(([place]) => ((place - Math.floor(total / 2) + 0.5) * 3) / total);
  return counts.map((count) => Float32Array.from(values.splice(0, count)));
}

test.each(CASES.map(([op, shapes, write = applying(op)], at) => [op, at, shapes, write]))(
  'the gradient and the Hessian through %s match differences (%i)',
  async (op, _, shapes, write) => {
    const t = new Tape(OPERATORS);
    const inputs = shapes.map((dims) => t.variable(dims));
    const written = write(t, ...inputs);
    expect(t.nodes.map((node) => node.op)).toContain(op);
    const noise = (like, seed) => t.constant(t.dims(like), gaussian(1, t.count(like), seed).data);
    // The sine gives linear operators a Hessian too.
    const [y, seed] = [t.op('Sin', [t.scale(written, 0.5)]), noise(written, 2)];
    const directions = inputs.map((input, at) => noise(input, 3 + at));
    const gradients = differentiate(t, [[y, seed]], inputs);
    const products = differentiate(
      t,
      gradients.map((gradient, at) => [gradient, directions[at]]),
      inputs,
    );
    const program = new Program(t, [y, ...gradients, ...products]);

    const point = apart(inputs.map((input) => t.count(input)));
    const run = (move) =>
      program.run(sessions, (input) => {
        const which = inputs.indexOf(input);
        return point[which].map((value, index) => value + move(which, index));
      });
    const difference = async (move, step) => {
      const [above, below] = [await run((...at) => step * move(...at)), await run((...at) => -step * move(...at))];
      return above.map((output, at) =>
        Float64Array.from(output, (value, index) => (value - below[at][index]) / (2 * step)),
      );
    };
    const [, ...ours] = await run(() => 0);
    const [weights, along] = [t.list(seed), directions.map((direction) => t.list(direction))];
    const [, ...bends] = await difference((which, index) => along[which][index], STEP / 2);
    for (const [which, values] of point.entries()) {
      const slopes = [];
      for (const entry of values.keys()) {
        const [change] = await difference((input, index) => Number(input === which && index === entry), STEP);
        slopes.push(change.reduce((sum, value, index) => sum + value * weights[index], 0));
      }
      expect(relativeError(ours[which], slopes), `gradient ${which}`).toBeLessThan(TOLERANCE);
      expect(relativeError(ours[inputs.length + which], bends[which]), `product ${which}`).toBeLessThan(TOLERANCE);
    }
  },
);

test('every rule has a case', () => {
  const ruled = Object.keys(OPERATORS).filter((op) => OPERATORS[op].gradient);
  expect(ruled.filter((op) => !CASES.some(([name]) => name === op))).toEqual([]);
});

test('the gradients of slices that do not overlap are joined, and not padded and added', () => {
  const t = new Tape(OPERATORS);
  const x = t.variable([4, 6]);
  const seeds = [0, 2, 4].map((start) => [t.slice(x, 1, start, start + 2), t.variable([4, 2])]);
  const [gradient] = differentiate(t, seeds, [x]);
  expect(t.producer(gradient)).toMatchObject({ op: 'Concat', inputs: seeds.map(([, seed]) => seed) });
});
