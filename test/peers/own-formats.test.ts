import { execFileSync } from 'node:child_process';
import { basename, join } from 'node:path';
import { expect, it } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { withModel } from '../support/networks';
import {
  channels,
  exportAs,
  grid,
  lowRank,
  PATCHED_LAYERS,
  resultsFor,
  sparse,
  weightsWith,
  wrapped,
} from '../support/structures';

const folder = scratchFolder();
const load = (paths) =>
  JSON.parse(execFileSync(python(), [join(__dirname, 'own_formats.py'), ...paths], { env: PYTHON_ENV }));

it('torch.load and numpy.load give the results, and the other tensors as they were', async () => {
  const paths = [];
  const expected = [];
  for (const [file, layers] of Object.entries(PATCHED_LAYERS)) {
    await withModel(join(root, 'test/fixtures', file), async (model) => {
      const out = join(folder, basename(file));
      const results = resultsFor(model, Object.fromEntries(layers.map((name) => [name, [sparse(50)]])));
      await exportAs(undefined, model, results, out);
      const sharded = model.checkpoint.files.length > 1;
      const names = sharded
        ? layers
        : model.tensors.map(({ name }) => name).filter((name) => !name.startsWith('optimizer'));
      paths.push(sharded ? join(out, basename(model.checkpoint.files[1])) : out);
      expected.push(Object.fromEntries(names.map((name) => [name, [...weightsWith(model, results)(name).data]])));
    });
  }
  expect(load(paths)).toEqual(expected);
});

describeShared("ONNX's checker", () => {
  it('accepts the exports, with their shapes', async () => {
    const cases = {
      'mnist/mnist-8.onnx': { Parameter87: [channels(25)], Parameter193: [wrapped(2, 8), lowRank(2)] },
      'mnist/mnist-cnn.onnx': {
        'conv2.weight': [grid(4, 72), lowRank(2)],
        'conv3.weight': [channels(9)],
        'fc2.weight': [channels(1)],
        'fc1.weight': [grid(4, 32)],
      },
    };
    const paths = [];
    for (const [file, steps] of Object.entries(cases)) {
      for (const format of ['onnx', 'onnx-compact']) {
        paths.push(join(folder, `${format}-${basename(file)}`));
        await withModel(shared('data/models', file), (model) =>
          exportAs(format, model, resultsFor(model, steps), paths.at(-1)),
        );
      }
    }
    expect(load(paths)).toHaveLength(4);
  });
});
