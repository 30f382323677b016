// Transformers as PyTorch's exporter writes them, with dynamic shapes and a padding mask.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { beforeAll, test } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { expectRightGradients } from '../support/gradients';
import { root, scratchFolder } from '../support/needs';
import { withModel } from '../support/networks';

const CASES = [
  ['llama', 17],
  ['gpt2', 20],
  ['bert', 14],
];

const scratch = scratchFolder();
const integers = (values) => ({ type: 'int64', dims: [2, 4], data: BigInt64Array.from(values, BigInt) });
const batch = { input_ids: integers([3, 1, 4, 1, 5, 9, 2, 6]), attention_mask: integers([1, 1, 1, 1, 1, 1, 1, 0]) };

beforeAll(() => {
  const cases = CASES.map(([name, opset]) => `${join(root, 'test', 'fixtures', 'architectures', name)}:${opset}`);
  execFileSync(python(), ['-B', join(__dirname, 'export_onnx.py'), scratch, ...cases], { env: PYTHON_ENV });
});

test.each(CASES)('%s in opset %i has gradients that match differences', (name) =>
  withModel(join(scratch, `${name}.onnx`), (model) => {
    const wanted = model.tensors.filter(({ role }) => role !== 'other').map((tensor) => tensor.name);
    return expectRightGradients(model, batch, wanted);
  }),
);
