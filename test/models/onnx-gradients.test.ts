import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { LOWERINGS } from '../../src/models/onnx/gradient/table';
import { expectRightGradients, gradientsOf } from '../support/gradients';
import { describeShared, scratchFolder, shared } from '../support/needs';
import { relativeError, withModel } from '../support/networks';
import { ints, node, port, random, tensor, weight, writeModel } from '../support/onnx';

const scratch = scratchFolder();
const DIMS = [2, 4, 5, 6];
const scalar = (name, value) => tensor(name, 'float32', [], Float32Array.of(value));
const positive = (name, size) => tensor(name, 'float32', [size], random([size], name).data.map(Math.exp));
const [gain, bias] = [weight('g', [4]), weight('b', [4])];
const chain = (...ops) =>
  ops.map((op, at) => `${at + 1 < ops.length ? `v${at}` : 'y'} = ${op} ${at ? `v${at - 1}` : 'h'}`);
const window = { kernel_shape: [3, 2], strides: [2, 1], pads: [1, 0, 1, 1] };
const padding = ints('p', [0, 0, 2, -1, 0, 1, 1, 3]);

/** Nodes from h [2, 4, 5, 6], the output of a layer, to y; their tensors; and the opset. */
// biome-ignore format: a table
const CASES = {
  'smooth functions': [chain('Sin', 'Exp', 'Sqrt', 'Reciprocal', 'Cos', 'Softplus', 'Log', 'Neg', 'Erf', 'Identity')],
  squashing: [chain('Softsign', 'Tanh', 'Mish', 'Sigmoid', 'Dropout')],
  rectifiers: [chain('LeakyRelu', 'Elu', 'Selu', 'Celu', 'HardSwish', 'Abs', 'HardSigmoid')],
  gelus: [[...chain('Gelu', 'QuickGelu').map((text) => text.replace('y =', 'u =')), 'f = FastGelu u c', 'y = BiasGelu f c'], [weight('c', [6])]],
  swish: [[node('y = Swish h', { alpha: 1.5 })], [], 24],
  prelu: [['r = Relu h', 'p = PRelu h s', 'y = Sum r p h'], [weight('s', [4, 1, 1])]],
  clip: [['y = Clip h low high'], [scalar('low', -0.3), scalar('high', 0.4)]],
  'clip by attributes': [[node('y = Clip h', { min: -0.25 })], [], 9],
  arithmetic: [['a = Mul h c', 'e = Exp h', 'd = Div a e', 'p = Pow e c', 's = Sub d p', 'm = Max s h c', 'n = Min m a', 'y = Mean n s'], [weight('c', [5, 1])]],
  casts: [[node('d = Cast h', { to: 11 }), 'y = CastLike d x']],
  comparisons: [['a = Greater h x', 'b = Less h x', 'c = GreaterOrEqual h x', 'd = LessOrEqual h x', 'e = Equal h x', 'n = IsNaN h',
    'f = And a c', 'i = And b d', 'j = Not i', 'k = And f j', 'l = Or k e', 'm = Or l n', 't = Sub h x', 's = Mul t t', 'y = Where m s t']],
  reductions: [['a = ReduceSum h i', 'b = ReduceMax h j', 'c = ReduceMin h i', 'd = ReduceL2 h j', 'e = ReduceSumSquare h i', 'f = ReduceMean h', 'y = Sum a b c d e f'], [ints('i', [1, -1]), ints('j', [2])]],
  'reduction by attributes': [[node('y = ReduceMean h', { axes: [-2], keepdims: 0 })], [], 11],
  reshapes: [['s = Shape h', 'f = Flatten h', 'u = Unsqueeze f one', 'e = Expand u wide', node('t = Transpose e', { perm: [0, 2, 1] }), 'm = ReduceMax t last', 'q = Squeeze m last', 'y = Reshape q s'],
    [ints('one', [1]), ints('wide', [1, 3, 1]), ints('last', [2])]],
  slices: [['y = Slice h from to axes steps'], [ints('from', [-1, 1, 1]), ints('to', [-99, 99, 6]), ints('axes', [1, 2, -1]), ints('steps', [-2, 3, 2])]],
  'slice by attributes': [[node('y = Slice h', { starts: [0, 1], ends: [9, -1] })], [], 9],
  splits: [[node('a,b,c = Split h', { axis: 2, num_outputs: 3 }), node('d,e = Split b sizes', { axis: -1 }), node('f = Concat e d', { axis: -1 }), node('j = Concat c f', { axis: 2 }), 'y = Tile j times'],
    [ints('sizes', [2, 4]), ints('times', [1, 2, 1, 3])]],
  ...Object.fromEntries(['constant', 'edge', 'reflect', 'wrap'].map((mode) => [`${mode} pad`, [[node('y = Pad h p', { mode })], [padding]]])),
  'pad with a value': [['p2 = Pad h p v', 'y = Softmax p2'], [padding, scalar('v', 0.7)]],
  gathers: [[node('u = Gather h i', { axis: 2 }), node('y = GatherElements u j', { axis: 3 })], [ints('i', [4, -1, 0]), tensor('j', 'int64', [2, 4, 3, 1], new BigInt64Array(24).map((_, at) => BigInt(at % 6)))]],
  'depth and space': [[node('a = DepthToSpace h', { blocksize: 2 }), node('b = SpaceToDepth a', { blocksize: 2 }), node('y = DepthToSpace b', { blocksize: 2, mode: 'CRD' })]],
  'convolution with groups and dilations': [[node('y = Conv h k b', { group: 2, dilations: [2, 1], pads: [1, 2, 0, 1] })], [weight('k', [4, 2, 2, 3]), bias]],
  'strided convolution': [[node('y = Conv h k', { strides: [2, 3], auto_pad: 'SAME_UPPER' })], [weight('k', [3, 4, 3, 2])]],
  'convolution in one dimension': [['r = Reshape h s', node('y = Conv r k', { group: 4, pads: [4, 0] })], [ints('s', [0, 4, -1]), weight('k', [8, 1, 3])]],
  'transposed convolution': [[node('y = ConvTranspose h k b', { ...window, group: 2, output_padding: [1, 0] })], [weight('k', [4, 2, 3, 2]), bias]],
  'max pooling': [[node('y = MaxPool h', { kernel_shape: [2, 3], strides: [2, 2], ceil_mode: 1 })]],
  'average pooling': [[node('a = AveragePool h', window), node('y = AveragePool a', { ...window, strides: [2, 2], count_include_pad: 1, ceil_mode: 1 })]],
  'global pooling': [['a = GlobalAveragePool h', 'm = GlobalMaxPool h', 'y = Add a m']],
  'batch norm': [['n = BatchNormalization h g b mean variance', 'y = Tanh n'], [gain, bias, weight('mean', [4]), positive('variance', 4)]],
  'instance and group norms': [['n = InstanceNormalization h g b', node('y = GroupNormalization n g b', { num_groups: 2 })], [gain, bias]],
  'layer norms': [[node('n = LayerNormalization h c c', { axis: 2 }), 's = SimplifiedLayerNormalization n d', 'y = RMSNormalization s d'], [weight('c', [5, 6]), weight('d', [6])], 23],
  softmaxes: [[node('s = Softmax h', { axis: 1 }), 'y = LogSoftmax s']],
  'softmax of old': [[node('y = Softmax h', { axis: 2 })], [], 11],
  'products with a weight on either side': [['a = MatMul h right', 'c = MatMul left a', 'y = MatMul c vector'], [weight('right', [6, 3]), weight('left', [7, 5]), weight('vector', [3])]],
  gemms: [['f = Flatten h', node('a = Gemm k f c', { transB: 1, alpha: 0.5, beta: 1.5 }), node('y = Gemm a m', { transA: 1 })], [weight('k', [3, 120]), weight('c', [3, 1]), weight('m', [3, 4])]],
  einsum: [[node('y = Einsum h k', { equation: 'bhtd,dhe->tbeh' })], [weight('k', [6, 4, 3])]],
  attention: [['v = MatMul h k', node('t = Transpose v', { perm: [0, 1, 3, 2] }), 's = MatMul h t', 'size = Shape s', node('ones = ConstantOfShape size', { value: tensor('', 'float32', [1], Float32Array.of(1)) }),
    node('lower = Trilu ones', { upper: 0 }), node('seen = Cast lower', { to: 9 }), 'm = Where seen s never', 'p = Softmax m', 'y = MatMul p v'], [weight('k', [6, 6]), scalar('never', -Infinity)]],
};

function written(name, [nodes, tensors = [], opset = 21], dims = DIMS.with(0, null)) {
  const all = [weight('w', [4, 4, 1, 1]), ...tensors];
  return writeModel(join(scratch, `${name}.onnx`), dims, all, ['h = Conv x w', ...nodes], { opset });
}

const floatNames = (model) =>
  model.tensors.filter(({ dtype, rows, cols }) => dtype === 'F32' && rows * cols > 1).map(({ name }) => name);

describe("a user's graph", () => {
  test.each(Object.keys(CASES))('has gradients that match differences: %s', (name) =>
    withModel(written(name, CASES[name]), (model) =>
      expectRightGradients(model, { x: random(DIMS) }, floatNames(model)),
    ),
  );

  test('has a case for every operator with a rule', () => {
    const used = Object.values(CASES).flatMap(([nodes]) =>
      nodes.map((each) => (each.opType ? each : node(each)).opType),
    );
    expect([...LOWERINGS.keys()].filter((op) => !used.includes(op))).toEqual([]);
  });

  test('with a fixed batch size gives the gradients of one without', async () => {
    const wanted = { weights: ['w', 'k'], signals: ['w'] };
    const [free, fixed] = await Promise.all(
      [null, 2].map((size) =>
        withModel(written(`batch ${size}`, CASES['strided convolution'], DIMS.with(0, size)), (model) =>
          gradientsOf(model, { x: random(DIMS.with(0, 3)) }, wanted),
        ),
      ),
    );
    for (const pick of [(all) => all.weights.get('k'), (all) => all.signals.get('w').outputGradient]) {
      expect(relativeError(pick(fixed).data, pick(free).data)).toBeLessThan(1e-5);
    }
  });

  test('in half precision gives float32 gradients', async () => {
    const run = (type) => {
      const tensors = [weight('a', [6, 6], type), weight('b', [6, 3], type)];
      const nodes = [
        node('h = Cast x', { to: type === 'float16' ? 10 : 1 }),
        'u = MatMul h a',
        'v = Tanh u',
        'y = MatMul v b',
      ];
      const path = writeModel(join(scratch, `${type}.onnx`), [null, 6], tensors, nodes, {
        output: port('y', undefined, type),
      });
      return withModel(
        path,
        async (model) => (await gradientsOf(model, { x: random([3, 6]) }, { weights: ['a'] })).weights.get('a').data,
      );
    };
    expect(relativeError(await run('float16'), await run('float32'))).toBeLessThan(5e-3);
  });

  test('gives zeros for a layer that the output does not read', () =>
    withModel(written('side', [['unread = MatMul h k', 'y = Tanh h'], [weight('k', [6, 3])]]), async (model) => {
      const { weights } = await gradientsOf(model, { x: random(DIMS) }, { weights: ['w', 'k'] });
      expect(['w', 'k'].map((name) => weights.get(name).data.some((value) => value !== 0))).toEqual([true, false]);
    }));

  test.each([
    [[node('r = LRN h', { size: 3 })], 'no rule for the operation LRN (node "r")'],
    [[node('i = Cast h', { to: 7 }), node('r = Cast i', { to: 1 })], 'no rule for this form of the operation Cast'],
  ])('names an operation without a rule, but only on the path: %#', (nodes, cause) =>
    withModel(written('unknown', [[...nodes, 'y = MatMul r k'], [weight('k', [6, 3])]]), async (model) => {
      expect(() => model.network().backward({ weights: ['w'] })).toThrow(cause);
      await expectRightGradients(model, { x: random(DIMS) }, ['k']);
    }),
  );
});

describeShared('exported models', () => {
  test.each([
    ['models/mnist/mnist-8.onnx', [2, 1, 28, 28]],
    ['models/mnist/mnist-cnn.onnx', [2, 1, 28, 28]],
    ['formats/onnx/external/mnist.onnx', [2, 1, 28, 28]],
  ])('%s has gradients that match differences', (file, dims) =>
    withModel(shared(`data/${file}`), (model) => {
      const layers = model.tensors.filter(({ compressible }) => compressible).map(({ name }) => name);
      return expectRightGradients(model, { [model.network().input.inputs[0].name]: random(dims) }, layers);
    }),
  );
});
