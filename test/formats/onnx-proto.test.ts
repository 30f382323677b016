import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { DATA_TYPES, decodeModel, encodeModel } from '../../src/formats/onnx/proto';
import { floatsOf } from '../../src/formats/onnx/values';
import { describeShared, shared } from '../support/needs';

it('keeps every bit of a 64-bit attribute', () => {
  const ints = [0, -1, 2 ** 40, -(2 ** 40), 2n ** 63n - 1n, -(2n ** 63n)];
  const node = { opType: 'Slice', input: ['x', ''], output: ['y'], attribute: [{ name: 'ends', type: 7, ints }] };
  const model = { irVersion: 8, opsetImport: [], graph: { node: [node], initializer: [], input: [], output: [] } };
  expect(decodeModel(encodeModel(model), 'model')).toEqual(model);
});

it('reads values from the lists that older writers use', () => {
  const halves = { name: 'halves', dims: [3], dataType: DATA_TYPES.float16, int32Data: [0x3c00, 0xc000, 0x4200] };
  const nibbles = { name: 'nibbles', dims: [3], dataType: DATA_TYPES.int4, int32Data: [0xe1, 3] };
  const longs = { name: 'longs', dims: [3], dataType: DATA_TYPES.int64, int64Data: [1, -2, 3] };
  for (const tensor of [halves, nibbles, longs]) expect([...floatsOf(tensor, 1, 2)], tensor.name).toEqual([-2, 3]);
});

it('refuses graphs that are nested without end', () => {
  let graph = { node: [], initializer: [], input: [], output: [] };
  for (let depth = 0; depth < 40; depth++)
    graph = { ...graph, node: [{ opType: 'If', attribute: [{ name: 'g', g: graph }] }] };
  expect(() => decodeModel(encodeModel({ irVersion: 8, opsetImport: [], graph }), 'model')).toThrow(/nested more than/);
});

describeShared('ONNX files of other programs', () => {
  it.each(['models/mnist/mnist-8.onnx', 'models/mnist/mnist-cnn.onnx', 'formats/onnx/external/mnist.onnx'])(
    '%s encodes again with nothing lost',
    (file) => {
      const bytes = readFileSync(shared('data', file));
      const model = decodeModel(bytes, file);
      const again = encodeModel(model);
      expect(again.length).toBe(bytes.length);
      expect(Buffer.compare(encodeModel(decodeModel(again, file)), again)).toBe(0);
      expect(Buffer.compare(again.toSorted(), Uint8Array.from(bytes).sort())).toBe(0);
    },
  );
});
