import { join } from 'node:path';
import { expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { diffModels } from '../../src/engine/diff';
import { writeOutputFile } from '../../src/formats/output';
import { safetensorsFile } from '../../src/formats/safetensors/write';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { withModel } from '../support/networks';
import { exportAs, resultsFor } from '../support/structures';

const folder = scratchFolder();
const diff = (a, b) =>
  withModel(a, (first) => withModel(b, (second) => diffModels(first, second, silentMonitor).tensors));
const differing = async (a, b) => (await diff(a, b)).filter(({ status }) => status !== 'same');

function written(file, tensors) {
  const entries = Object.entries(tensors).map(([name, [dtype, shape, data]]) => ({
    name,
    dtype,
    shape,
    data: () => data,
  }));
  writeOutputFile(join(folder, file), safetensorsFile(entries));
  return join(folder, file);
}

it('gives each status, and counts exactly', async () => {
  const floats = (shape, ...values) => ['F32', shape, Float32Array.from(values)];
  const wide = (last) => ['I64', [2], BigInt64Array.of(1n, last)];
  const long = (last) => ['F32', [3, 500_000], new Float32Array(1_500_000).fill(last, -2)];
  const a = written('a.safetensors', {
    'module.same': floats([3], 0, Number.NaN, 1),
    long: long(0),
    wide: wide(2n ** 60n),
    turned: floats([1, 2], 1, 2),
    gone: floats([1], 1),
  });
  const b = written('b.safetensors', {
    same: ['F64', [3], Float64Array.of(-0, Number.NaN, 1)],
    long: long(1),
    wide: wide(2n ** 60n + 1n),
    turned: floats([2, 1], 1, 2),
    new: floats([2], 1, 2),
  });
  expect((await diff(a, b)).map(Object.values)).toEqual([
    ['module.same', 'same', 0],
    ['long', 'changed', 2],
    ['wide', 'changed', 1],
    ['turned', 'reshaped', 2],
    ['gone', 'removed', 1],
    ['new', 'added', 2],
  ]);
});

const oneChanged = ({ core }) => ({ core: { ...core, data: core.data.with(1, 9) } });

it.each(['llama', 'gpt2', 'gemma3', 'gpt-neox'])('sees through the names and layouts of %s in GGUF', async (family) => {
  const hub = join(root, 'test/fixtures/architectures', family);
  const gguf = join(hub, 'model.gguf');
  expect(await differing(hub, gguf)).toEqual([]);
  expect(await differing(gguf, hub)).toEqual([]);
});

describeShared('across formats', () => {
  it('finds the one value that changed between GGUF and a Hugging Face folder', async () => {
    const gguf = shared('data/models/stories260K/stories260K.gguf');
    const name = 'blk.1.attn_k.weight';
    await withModel(gguf, (model) =>
      exportAs('safetensors', model, resultsFor(model, { [name]: [oneChanged] }), join(folder, 'hub')),
    );
    expect(await differing(gguf, join(folder, 'hub'))).toEqual([{ name, status: 'changed', changed: 1 }]);
  });

  it('finds the weights of a PyTorch file in its ONNX conversion', async () => {
    const [torch, onnx] = ['th', 'onnx'].map((extension) =>
      shared(`data/models/cifar10-resnet20/resnet20.${extension}`),
    );
    const statuses = (await diff(torch, onnx))
      .filter(({ name }) => name.startsWith('module.'))
      .map(({ status }) => status);
    expect(statuses).toEqual(new Array(97).fill('same'));
  });
});
