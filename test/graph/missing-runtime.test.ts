import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { root } from '../support/needs';
import { forward, readExpected, withModel } from '../support/networks';

vi.mock('onnxruntime-node', () => {
  throw new Error('Cannot find module onnxruntime_binding.node');
});

test('without ONNX Runtime a model opens, and running it says what to do', async () => {
  const folder = join(root, 'test', 'fixtures', 'architectures', 'opt');
  await withModel(folder, async (model) => {
    expect(model.network().blocks).toHaveLength(2);
    await expect(forward(model, readExpected(folder).batch)).rejects.toThrow(/ONNX Runtime did not load on .* Install/);
  });
});
