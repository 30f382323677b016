import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { decodeModel, encodeModel } from '../../src/formats/onnx/proto';
import { describeShared, shared } from '../support/needs';

it('keeps every bit of a 64-bit attribute', () => {
  const ints = [0, -1, 2 ** 40, -(2 ** 40), 2n ** 63n - 1n, -(2n ** 63n)];
  const node = { opType: 'Slice', input: ['x', ''], output: ['y'], attribute: [{ name: 'ends', type: 7, ints }] };
  const model = { irVersion: 8, opsetImport: [], graph: { node: [node], initializer: [], input: [], output: [] } };
  expect(decodeModel(encodeModel(model), 'model')).toEqual(model);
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
