// Every export is run whole by ONNX Runtime, and compared with the network on the results' dense equivalents.
import { mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { decodeModel } from '../../src/formats/onnx/proto';
import { onnxFiles } from '../../src/formats/onnx/write';
import { writeOutputFile } from '../../src/formats/output';
import { describeShared, scratchFolder, shared } from '../support/needs';
import { relativeError, withModel } from '../support/networks';
import { ints, node, random, runFile, runNetwork, tensor, weight, writeModel } from '../support/onnx';
import {
  channels,
  exportAs,
  grid,
  lowRank,
  nOfM,
  resultsFor,
  scatteredGroups,
  sparse,
  weightsWith,
  wrapped,
} from '../support/structures';

const folder = scratchFolder();
const out = join(folder, 'out.onnx');
const TOLERANCE = 1e-5;

function exported(format, source, feeds, steps, tolerance = TOLERANCE) {
  return withModel(source, async (model) => {
    const results = resultsFor(model, steps);
    const warnings = await exportAs(format, model, results, out);
    const { output } = await runNetwork(model, feeds, weightsWith(model, results));
    expect(relativeError((await runFile(out, feeds)).data, output.data)).toBeLessThan(tolerance);
    const { graph } = decodeModel(readFileSync(out), out);
    const count = (operator) => graph.node.filter(({ opType }) => opType === operator).length;
    const shapes = Object.fromEntries(graph.initializer.map(({ name, dims }) => [name, dims]));
    return { warnings, graph, count, shapes, shrunkTo: statSync(out).size / statSync(source).size };
  });
}

const gated = writeModel(
  join(folder, 'gated.onnx'),
  [null, null, 64],
  [weight('gate', [64, 96]), weight('up', [64, 96]), weight('bias', [96]), weight('down', [96, 64])],
  [
    'g = MatMul x gate',
    's = Sigmoid g',
    'a = Mul g s',
    'u = MatMul x up',
    'b = Add bias u',
    'h = Mul a b',
    'd = MatMul h down',
    'y = Add x d',
  ],
);
const tokens = { x: random([2, 3, 64]) };
const compactGated = (steps) => exported('onnx-compact', gated, tokens, steps);

const positive = (name, size) =>
  tensor(
    name,
    'float32',
    [size],
    random([size], name).data.map((value) => 0.5 + Math.abs(value)),
  );
const convolutional = writeModel(
  join(folder, 'convolutional.onnx'),
  [null, 4, 6, 6],
  [
    ...[
      weight('first', [12, 4, 3, 3]),
      weight('b', [12]),
      ...['scale', 'shift', 'mean', 'variance'].map((name) => positive(name, 12)),
    ],
    ...[weight('depthwise', [12, 1, 3, 3]), weight('slope', [12, 1, 1]), weight('last', [8, 12, 2, 2])],
    ...[weight('fc', [6, 32]), weight('c', [6])],
  ],
  [
    node('p = Conv x first b', { pads: [1, 1, 1, 1] }),
    'n = BatchNormalization p scale shift mean variance',
    'r = Relu n',
    node('q = Conv r depthwise', { group: 12 }),
    'e = PRelu q slope',
    node('l = Conv e last', { strides: [2, 2] }),
    'f = Flatten l',
    node('y = Gemm f fc c', { transB: 1, alpha: 0.5, beta: 1.5 }),
  ],
);
const images = { x: random([2, 4, 6, 6]) };
const compactConvolutional = (steps) => exported('onnx-compact', convolutional, images, steps);

describe('onnx', () => {
  it('changes nothing but the values', async () => {
    const { graph, shrunkTo } = await exported(undefined, gated, tokens, {
      up: [nOfM(2, 4), wrapped(8, 8)],
      down: [grid(4, 32)],
    });
    const before = decodeModel(readFileSync(gated), gated).graph;
    expect([graph.node, graph.initializer[0], shrunkTo]).toEqual([before.node, before.initializer[0], 1]);
  });

  it('puts values back behind a Transpose, in a Constant node of float16', async () => {
    const nodes = [
      node('w = Constant', { value: weight('', [3, 3, 4, 5], 'float16') }),
      node('c = Cast w', { to: 1 }),
      node('t = Transpose c', { perm: [3, 2, 0, 1] }),
      'y = Conv x t',
    ];
    const source = writeModel(join(folder, 'permuted.onnx'), [null, 4, 6, 6], [], nodes);
    for (const format of ['onnx', 'onnx-compact']) await exported(format, source, images, { w: [channels(9)] });
  });

  it('turns a quantized layer that has changed into floats, and says so', async () => {
    const source = join(folder, 'quantized.onnx');
    await withModel(gated, (model) =>
      exportAs('onnx-compact', model, resultsFor(model, { up: [grid(4, 32)], down: [grid(4, 32)] }), source),
    );
    const { count, warnings } = await exported('onnx', source, tokens, { 'up.core': [sparse(50)] });
    expect([count('MatMulNBits'), warnings]).toEqual([1, [expect.stringMatching(/plain floats.*up\.core/)]]);
  });

  it('writes external data that the runtime reads', async () => {
    const split = join(folder, 'split');
    mkdirSync(split);
    for (const [name, file] of onnxFiles(decodeModel(readFileSync(gated), gated)))
      writeOutputFile(join(split, name), file);
    expect(statSync(join(split, 'model.onnx')).size).toBeLessThan(2000);
    expect((await runFile(join(split, 'model.onnx'), tokens)).data).toEqual((await runFile(gated, tokens)).data);
    await exported('onnx', split, tokens, { up: [sparse(50)] });
  });
});

describe('onnx-compact', () => {
  it.each([
    ['4 bits', [grid(4, 32)], 0],
    ['symmetric', [grid(4, 16, 'symmetric')], 0],
    ['2 bits', [grid(2, 32)], 0],
    ['3 bits', [grid(3, 32, 'symmetric')], 0],
    ['8 bits for each row', [grid(8, 96, 'absmax')], 0],
    ['a short last group', [grid(4, 64)], 0],
    ['tiles of several rows', [grid(4, 16, 'signedMax', 16)], 0],
    ['2:4 on a grid', [grid(4, 32), nOfM(2, 4)], 0],
    ['groups of 24', [grid(4, 24)], 1],
    ['activation order', [grid(4, 32), scatteredGroups], 1],
  ])('holds %s in MatMulNBits', async (_, steps, gathers) => {
    const { count, warnings, shrunkTo } = await compactGated({ down: steps });
    expect([count('MatMulNBits'), count('Gather'), warnings]).toEqual([1, gathers, []]);
    expect(shrunkTo).toBeLessThan(0.8);
  });

  it('writes a grid with offsets as floats, and says so', async () => {
    const { count, warnings } = await compactGated({ down: [grid(4, 32, 'offset')] });
    expect([count('MatMulNBits'), warnings]).toEqual([0, [expect.stringMatching(/written as floats: down/)]]);
  });

  it('has wrappers and factors as nodes', async () => {
    const { shapes, count } = await compactGated({
      up: [grid(4, 32), nOfM(2, 4), wrapped(8, 16), lowRank(4)],
      down: [channels(1), lowRank(16, 4)],
    });
    expect(shapes).toMatchObject({
      'up.left_wrapper': [12, 8, 8],
      'up.right_wrapper': [4, 16, 16],
      'up.right_factor': [64, 4],
      'down.core': [64, 64],
    });
    expect(count('MatMulNBits')).toBe(3);
  });

  it('removes neurons from both halves of a gated unit', async () => {
    const { shapes, count } = await compactGated({ up: [grid(4, 32), lowRank(2)], down: [grid(4, 32), channels(1)] });
    expect(shapes).toMatchObject({ 'gate.core': [64, 64], 'up.core': [64, 2, 16], 'up.left_factor': [2, 64] });
    expect(count('MatMul')).toBe(3);
  });

  it('selects the inputs that others read too', async () => {
    const { shapes, count } = await compactGated({ up: [channels(2)] });
    expect([shapes['up.core'], shapes.gate, count('Gather')]).toEqual([[42, 96], [64, 96], 1]);
  });

  it('removes channels back through a depthwise convolution and a batch norm', async () => {
    const { shapes, count } = await compactConvolutional({ last: [channels(4)], first: [channels(9)] });
    expect(shapes).toMatchObject({
      'first.core': [8, 3, 3, 3],
      'depthwise.core': [8, 1, 3, 3],
      'last.core': [8, 8, 2, 2],
    });
    expect(count('Gather')).toBe(1);
  });

  it("has a convolution's codes and factors, and a Gemm's scalings", async () => {
    const steps = {
      first: [grid(4, 12), sparse(30), lowRank(2)],
      last: [nOfM(2, 4), wrapped(4, 4)],
      fc: [grid(4, 16)],
    };
    const { count, warnings } = await compactConvolutional(steps);
    expect(['DequantizeLinear', 'Conv', 'MatMulNBits'].map(count)).toEqual([1, 5, 1]);
    expect(warnings).toEqual([expect.stringMatching(/multiplied out: last/)]);
  });

  it('stores a shared weight once', async () => {
    const nodes = ['r = Reshape w s', 'a = MatMul x r', 'y = MatMul a r'];
    const source = writeModel(
      join(folder, 'shared.onnx'),
      [null, null, 64],
      [weight('w', [4096]), ints('s', [64, 64])],
      nodes,
    );
    const { count, shapes } = await exported('onnx-compact', source, tokens, { w: [grid(4, 32, 'symmetric')] });
    expect([count('MatMulNBits'), Object.keys(shapes)]).toEqual([2, ['w.core', 'w.core.scales']]);
  });
});

describeShared('exports of trained models', () => {
  it.each(['onnx', 'onnx-compact'])('%s of mnist-8, of an old version', async (format) => {
    const steps = { Parameter87: [channels(25)], Parameter193: [grid(4, 32)] };
    await exported(format, shared('data/models/mnist/mnist-8.onnx'), { Input3: random([1, 1, 28, 28]) }, steps);
  });

  it('narrows the inside of a residual block', async () => {
    const source = shared('data/models/cifar10-resnet20/resnet20.onnx');
    const { shapes } = await exported(
      'onnx-compact',
      source,
      { input: random([1, 3, 32, 32]) },
      { 'layer3.1.conv2.weight': [channels(9)] },
    );
    expect(shapes['layer3.1.conv1.weight.core']).toEqual([43, 64, 3, 3]);
  });

  it('refuses a result for an operator that computes on codes', () =>
    withModel(shared('data/formats/onnx/qlinearconv_perchannel_weightbias.onnx'), (model) =>
      expect(exportAs('onnx', model, resultsFor(model, { W: [sparse(50)] }), out)).rejects.toThrow(
        /computes on the codes of W/,
      ),
    ));
});
