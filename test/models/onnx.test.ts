import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { multiply } from '../../src/linalg/dense';
import { rowsOf } from '../../src/linalg/matrix';
import { maxDifference } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { withModel } from '../support/networks';
import { ints, node, port, random, runFile, runNetwork, tensor, weight, writeModel } from '../support/onnx';

const folder = scratchFolder();
const path = join(folder, 'model.onnx');
const TOLERANCE = 2e-5;

/** Checks the network against ONNX Runtime on the whole file, and gives what it found. */
function check(file, feeds, tolerance = TOLERANCE) {
  return withModel(file, async (model) => {
    const expected = await runFile(file, feeds);
    const { output, tapped } = await runNetwork(model, feeds);
    expect(maxDifference(output.data, expected.data)).toBeLessThan(tolerance);
    const layers = model.tensors.filter(({ compressible }) => compressible);
    expect([...tapped.keys()].sort()).toEqual(layers.map(({ name }) => name).sort());
    const matrices = new Map(layers.map(({ name }) => [name, model.readMatrix(name)]));
    return { expected, tapped, layers, matrices, blocks: model.network().blocks };
  });
}

const sumOfSquares = (data) => data.reduce((sum, value) => sum + value * value, 0);

describe('a product is its tap times its matrix', () => {
  it.each([
    ['MatMul', [3, 2, 6], [weight('w', [6, 4])], ['y = MatMul x w'], { transposed: true }],
    ['Gemm', [3, 6], [weight('w', [6, 4])], ['y = Gemm x w'], { transposed: true }],
    ['Gemm with transB', [3, 6], [weight('w', [4, 6])], [node('y = Gemm x w', { transB: 1 })], { transposed: false }],
    ['Gemm with transA', [6, 3], [weight('w', [6, 4])], [node('y = Gemm x w', { transA: 1 })], {}],
    ['a weight on the left', [3, 6, 5], [weight('w', [4, 6])], ['y = MatMul w x'], { transposed: false }],
    ['a Constant node', [3, 6], [], [node('w = Constant', { value: weight('', [6, 4]) }), 'y = MatMul x w'], {}],
    ['a Transpose', [3, 6], [weight('w', [4, 6])], ['t = Transpose w', 'y = MatMul x t'], { transposed: false }],
    [
      'a Reshape',
      [3, 6],
      [weight('w', [2, 3, 4]), ints('s', [-1, 4])],
      ['r = Reshape w s', 'y = MatMul x r'],
      { transposed: true },
    ],
    [
      'a Cast from float16',
      [3, 6],
      [weight('w', [6, 4], 'float16')],
      [node('c = Cast w', { to: 1 }), 'y = MatMul x c'],
      { dtype: 'F16' },
    ],
    [
      'a Transpose and then a Reshape',
      [3, 6],
      [weight('w', [2, 4, 3]), ints('s', [6, 4])],
      [node('t = Transpose w', { perm: [2, 0, 1] }), 'r = Reshape t s', 'y = MatMul x r'],
      { order: expect.anything() },
    ],
    ['nodes out of order', [3, 6], [weight('w', [6, 4])], ['y = MatMul r w', 'r = Relu x'], {}],
  ])('%s', async (_, dims, tensors, nodes, layout) => {
    const { expected, tapped, layers, matrices } = await check(writeModel(path, dims, tensors, nodes), {
      x: random(dims),
    });
    expect(layers).toMatchObject([{ name: 'w', rows: 4, cols: 6, role: 'linear', ...layout }]);
    const product = multiply(tapped.get('w').inputs[0], matrices.get('w'), { transposeB: true });
    expect(maxDifference(product.data.toSorted(), expected.data.toSorted())).toBeLessThan(TOLERANCE);
  });
});

it('unfolds any convolution, as ONNX Runtime computes it', () => {
  const small = (most) => fc.integer({ min: 1, max: most });
  const side = fc.record({
    kernel: small(3),
    stride: small(3),
    dilation: small(2),
    before: fc.nat(2),
    after: fc.nat(2),
    extra: fc.nat(3),
  });
  const padding = fc.constantFrom('NOTSET', 'VALID', 'SAME_UPPER', 'SAME_LOWER');
  const cases = [fc.array(side, { minLength: 1, maxLength: 3 }), small(3), small(2), small(2), padding];
  return fc.assert(
    fc.asyncProperty(...cases, async (sides, group, inputs, outputs, auto_pad) => {
      const each = (key) => sides.map((one) => one[key]);
      const dims = [2, group * inputs, ...each('extra').map((extra) => 5 + extra)];
      const attributes = {
        ...{ group, auto_pad, strides: each('stride') },
        // ONNX Runtime has no dilation with automatic padding.
        ...(!auto_pad.startsWith('SAME') && { dilations: each('dilation') }),
        ...(auto_pad === 'NOTSET' && { pads: [...each('before'), ...each('after')] }),
      };
      writeModel(
        path,
        dims,
        [weight('w', [group * outputs, inputs, ...each('kernel')])],
        [node('y = Conv x w', attributes)],
      );
      const { expected, tapped, matrices } = await check(path, { x: random(dims) });
      const positions = expected.data.length / (2 * group * outputs);
      expect(tapped.get('w').inputs).toHaveLength(group);
      for (const [at, patches] of tapped.get('w').inputs.entries()) {
        const product = multiply(patches, rowsOf(matrices.get('w'), at * outputs, (at + 1) * outputs), {
          transposeB: true,
        });
        const wanted = product.data.map((_, index) => {
          const [row, channel] = [Math.floor(index / outputs), at * outputs + (index % outputs)];
          return expected.data[
            (Math.floor(row / positions) * group * outputs + channel) * positions + (row % positions)
          ];
        });
        expect(maxDifference(product.data, wanted)).toBeLessThan(TOLERANCE);
      }
    }),
  );
});

describe('blocks', () => {
  const block = (n, x) => [
    `g${n} = MatMul ${x} gate${n}`,
    `u${n} = MatMul ${x} up${n}`,
    `h${n} = Mul g${n} u${n}`,
    `d${n} = MatMul h${n} down${n}`,
  ];
  const weights = (n) => [weight(`gate${n}`, [4, 6]), weight(`up${n}`, [4, 6]), weight(`down${n}`, [6, 4])];

  it('are cut at the residual stream, and layers with one input share a tap', async () => {
    const nodes = [...block(0, 'x'), 'r = Add x d0', ...block(1, 'r'), 'y = Add d1 r'];
    const x = random([5, 4]);
    const { blocks, tapped } = await check(writeModel(path, [null, 4], [...weights(0), ...weights(1)], nodes), { x });
    const taps = blocks.map((each) => each.taps.map(({ layers, feedsResidual }) => [layers.join(), feedsResidual]));
    expect(taps).toEqual(
      [0, 1].map((n) => [
        [`gate${n},up${n}`, false],
        [`down${n}`, true],
      ]),
    );
    expect(tapped.get('down0').residual.data).toEqual(x.data);
  });

  it('keep the uses of a shared weight together, and stack their inputs', async () => {
    const nodes = ['a = MatMul x w', 'b = MatMul a v', 'y = MatMul b w'];
    writeModel(path, [null, 4], [weight('w', [4, 4]), weight('v', [4, 4])], nodes);
    const { blocks, tapped } = await check(path, { x: random([5, 4]) });
    expect([blocks.length, tapped.get('w').inputs[0].rows]).toEqual([1, 10]);
  });

  it('carry what a subgraph reads, and are not cut through a sequence', async () => {
    const branch = (text) => ({
      name: 'branch',
      input: [],
      initializer: [],
      node: [node(text)],
      output: [port(text[0])],
    });
    const nodes = [
      's = SequenceConstruct x',
      'a = MatMul x w',
      'b = MatMul a v',
      node('c = ConcatFromSequence s', { axis: 0 }),
      'd = MatMul b u',
      node('y = If yes', { then_branch: branch('t = Add c d'), else_branch: branch('e = Neg a') }),
    ];
    const tensors = [...'wvu'].map((name) => weight(name, [4, 4]));
    await check(writeModel(path, [null, 4], [...tensors, tensor('yes', 'bool', [], Uint8Array.of(1))], nodes), {
      x: random([5, 4]),
    });
  });

  it('carry float16 values', async () => {
    const nodes = [node('h = Cast x', { to: 10 }), 'a = MatMul h w', 'b = MatMul a v', node('y = Cast b', { to: 1 })];
    writeModel(path, [null, 4], [weight('w', [4, 4], 'float16'), weight('v', [4, 4], 'float16')], nodes);
    expect((await check(path, { x: random([5, 4]) }, 2e-3)).blocks).toHaveLength(2);
  });
});

it('runs a graph with a fixed batch on any number of samples', async () => {
  const nodes = ['r = Reshape x s', 'y = MatMul r w'];
  writeModel(path, [2, 2, 3], [weight('w', [6, 4]), ints('s', [2, 6])], nodes);
  await withModel(path, async (model) => {
    const x = random([5, 2, 3]);
    const { output, tapped } = await runNetwork(model, { x });
    expect(tapped.get('w').inputs[0].data).toEqual(x.data);
    const expected = multiply({ rows: 5, cols: 6, data: x.data }, model.readMatrix('w'), { transposeB: true });
    expect(maxDifference(output.data, expected.data)).toBeLessThan(TOLERANCE);
    await expect(runNetwork(model, { x: random([2, 3, 3]) })).rejects.toThrow(
      /is float32 \[2, 2, 3\], but the data is/,
    );
  });
});

it('feeds a language model its masks and empty caches, and leaves its embedding and head alone', async () => {
  const own = join(folder, 'language');
  mkdirSync(own);
  writeFileSync(join(own, 'tokenizer.json'), '{}');
  const input = [
    port('input_ids', [null, null], 'int64'),
    port('attention_mask', [null, null], 'int64'),
    port('past.0', [null, null, 4]),
  ];
  const nodes = [
    'e = Gather table input_ids',
    node('m = Cast attention_mask', { to: 1 }),
    'n = Unsqueeze m last',
    'h = Mul e n',
    node('all = Concat past.0 h', { axis: 1 }),
    'a = MatMul all w',
    'y = MatMul a head',
  ];
  const tensors = [weight('table', [9, 4]), weight('w', [4, 4]), weight('head', [4, 9]), ints('last', [-1])];
  const file = writeModel(join(own, 'model.onnx'), [], tensors, nodes, { input, output: port('y', [null, null, 9]) });
  await withModel(file, async (model) => {
    expect(model.tensors.map(({ role }) => role)).toEqual(['embedding', 'linear', 'head', 'other']);
    expect(model.network()).toMatchObject({ task: 'language', input: { kind: 'tokens', vocabulary: 9 } });
    const input_ids = { type: 'int64', dims: [2, 2], data: BigInt64Array.of(0n, 1n, 2n, 3n) };
    const { output, tapped } = await runNetwork(model, { input_ids });
    expect([output.rows, output.cols]).toEqual([4, 9]);
    expect(tapped.get('w').inputs[0].data).toEqual(model.readMatrix('table', 0, 4).data);
  });
});

describe('quantized weights are decoded as ONNX Runtime decodes them', () => {
  const bytes = (length) => Uint8Array.from({ length }, (_, index) => (index * 89 + 13) % 251);
  const codes = (name, type, dims, length) => tensor(name, type, dims, bytes(length));
  const dequantize = (attributes) => [node('d = DequantizeLinear w s z', attributes), 'y = MatMul x d'];
  const nBits = (inputs, bits) => [node(`y = MatMulNBits x w ${inputs}`, { K: 20, N: 4, bits, block_size: 16 })];
  it.each([
    ['per tensor', [codes('w', 'int8', [20, 4], 80), weight('s', []), codes('z', 'int8', [], 1)], dequantize({})],
    ['per column', [codes('w', 'uint8', [20, 4], 80), weight('s', [4]), codes('z', 'uint8', [4], 4)], dequantize({})],
    [
      'int4 in blocks',
      [codes('w', 'int4', [20, 4], 40), weight('s', [2, 4]), codes('z', 'int4', [2, 4], 4)],
      dequantize({ axis: 0, block_size: 16 }),
    ],
    ['MatMulNBits', [codes('w', 'uint8', [4, 2, 8], 64), weight('s', [8])], nBits('s', 4)],
    [
      'MatMulNBits with zero points',
      [codes('w', 'uint8', [4, 2, 8], 64), weight('s', [8]), codes('z', 'uint8', [4], 4)],
      nBits('s z', 4),
    ],
    [
      'MatMulNBits with float zero points',
      [codes('w', 'uint8', [4, 2, 8], 64), weight('s', [8]), weight('z', [8])],
      nBits('s z', 4),
    ],
  ])('%s', async (_, tensors, nodes) => {
    writeModel(path, [null, 20], tensors, nodes);
    // The runtime may round the input of a quantized product to 8 bits, which the rows of an identity survive.
    const x = {
      type: 'float32',
      dims: [20, 20],
      data: Float32Array.from({ length: 400 }, (_, index) => Number(index % 21 === 0)),
    };
    const { expected, layers, matrices } = await check(path, { x }, 1e-3);
    expect(layers).toMatchObject([{ name: 'w', rows: 4, cols: 20, real: true }]);
    expect(sumOfSquares(matrices.get('w').data) / sumOfSquares(expected.data)).toBeCloseTo(1, 4);
  });
});

describe('external data', () => {
  const inner = join(folder, 'inner');
  mkdirSync(inner);
  const { rawData, ...described } = weight('w', [4, 4]);
  for (const file of [join(folder, 'outside.bin'), join(inner, 'inside.bin')]) writeFileSync(file, rawData);
  symlinkSync(join(folder, 'outside.bin'), join(inner, 'link.bin'));
  const open = (entries, use) => {
    const externalData = Object.entries(entries).map(([key, value]) => ({ key, value }));
    const external = { ...described, dataLocation: 1, externalData };
    return withModel(writeModel(join(inner, 'model.onnx'), [null, 4], [external], ['y = MatMul x w']), use);
  };

  it('is read beside the model', () =>
    open({ location: 'inside.bin' }, (model) => {
      expect(new Uint8Array(model.checkpoint.readFloats('w').buffer)).toEqual(rawData);
      expect(model.checkpoint.files).toHaveLength(2);
    }));

  it.each([
    [{ location: '../outside.bin' }, /outside the model's folder/],
    [{ location: join(folder, 'outside.bin') }, /outside the model's folder/],
    [{ location: 'link.bin' }, /outside the model's folder/],
    [{ location: 'absent.bin' }, /no such file/],
    [{ location: 'inside.bin', offset: '4' }, /truncated/],
  ])('is refused for %j', (entries, cause) =>
    open(entries, (model) => {
      expect(model.problems).toEqual([expect.stringMatching(cause)]);
      expect(model.cannotRun).toMatch(cause);
    }),
  );
});

it('names the cause for a cut file, and for an operator that the runtime lacks', async () => {
  writeModel(path, [null, 4], [weight('w', [4, 4])], ['a = MatMul x w', 'y = Nonsense a']);
  await expect(withModel(path, (model) => runNetwork(model, { x: random([1, 4]) }))).rejects.toMatchObject({
    name: 'InputError',
    message: expect.stringContaining('Nonsense'),
  });
  writeFileSync(path, readFileSync(path).subarray(0, 70));
  await expect(withModel(path, () => {})).rejects.toThrow(/cut short/);
});
