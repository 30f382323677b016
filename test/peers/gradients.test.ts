// The gradient of the cross-entropy for every trained tensor, against PyTorch's.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { softmaxDifferenceInPlace } from '../../src/linalg/logits';
import { CLASSIFIERS } from '../support/accuracy';
import { gradientsOf } from '../support/gradients';
import { describeShared, scratchFolder, shared } from '../support/needs';
import { relativeError, withModel } from '../support/networks';

/** Of each tensor's largest entry. */
const TOLERANCE = 1e-4;
const [WINDOWS, LENGTH, IMAGES] = [2, 300, 4];

const scratch = scratchFolder();

function stories() {
  const model = shared('data/models/stories260K/stories260K.gguf');
  const ids = JSON.parse(readFileSync(shared('reference/tokens.json'), 'utf8'))['stories-eval.txt'].first;
  const [input, labels] = [0, 1].map((start) => ids.slice(start, start + WINDOWS * LENGTH));
  const dims = [WINDOWS, LENGTH];
  const batch = { input_ids: { type: 'int64', dims, data: BigInt64Array.from(input, BigInt) } };
  return { model, weights: model, dims, input, labels, batch, out: join(scratch, 'stories.safetensors') };
}

function resnet() {
  const [file, read] = CLASSIFIERS[0];
  const images = read();
  const dims = [IMAGES, ...images.dims];
  const data = new Float32Array(dims.reduce((a, b) => a * b)).map((_, at) => images.value(at));
  return {
    model: shared('data/models', file),
    weights: shared('data/models/cifar10-resnet20/resnet20.th'),
    dims,
    input: [...data],
    labels: Array.from(images.labels.slice(0, IMAGES), Number),
    batch: { input: { type: 'float32', dims, data } },
    out: join(scratch, 'resnet.safetensors'),
  };
}

describeShared("whole-model gradients equal PyTorch's", () => {
  const cases = {};
  beforeAll(() => {
    Object.assign(cases, { stories260K: stories(), 'ResNet-20': resnet() });
    const path = join(scratch, 'cases.json');
    writeFileSync(path, JSON.stringify(Object.values(cases).map(({ batch: _, ...rest }) => rest)));
    execFileSync(python(), ['-B', join(__dirname, 'gradients.py'), path], { env: PYTHON_ENV, stdio: 'inherit' });
  }, 600_000);

  test.each([
    ['stories260K', 48],
    ['ResNet-20', 59],
  ])('%s, in all %i tensors', async (name, count) => {
    const { model: path, batch, labels, out } = cases[name];
    const expected = await withModel(out, ({ tensors, checkpoint }) =>
      tensors.map((tensor) => [tensor.name, checkpoint.readFloats(tensor.name)]),
    );
    const loss = (logits, firstRow) => {
      softmaxDifferenceInPlace(logits, undefined, 0, 1 / labels.length);
      for (let row = 0; row < logits.rows; row++)
        logits.data[row * logits.cols + labels[firstRow + row]] -= 1 / labels.length;
      return logits;
    };
    await withModel(path, async (model) => {
      // A transformer's layers alone take the addon's kernels, and all of its tensors the graphs.
      const layers = expected.filter(([tensor]) => model.tensor(tensor).compressible);
      for (const some of [expected, layers]) {
        const { weights } = await gradientsOf(model, batch, { weights: some.map(([tensor]) => tensor) }, { loss });
        const errors = some.map(([tensor, values]) => relativeError(weights.get(tensor).data, values));
        console.log(
          `${name}, ${some.length} tensors: the largest relative error is ${Math.max(...errors).toPrecision(2)}`,
        );
        expect(Math.max(...errors)).toBeLessThan(TOLERANCE);
      }
    });
    expect(expected).toHaveLength(count);
  });
});
