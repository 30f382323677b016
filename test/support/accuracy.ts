// The labelled images of the shared data, prepared as its README says, and a classifier's accuracy on them.
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { readArrays } from '../../src/formats/numpy/arrays';
import { shared } from './needs';
import { forward, withModel } from './networks';

function cifar() {
  const arrays = readArrays(shared('data/images/cifar10/cifar10-test-2000.npz'));
  const { data } = arrays.get('images');
  const [mean, deviation] = [
    [0.485, 0.456, 0.406],
    [0.229, 0.224, 0.225],
  ];
  const value = (at) => {
    const channel = (at >> 10) % 3;
    return (data[at - (at % 3072) + 3 * (at % 1024) + channel] / 255 - mean[channel]) / deviation[channel];
  };
  return { labels: arrays.get('labels').data, dims: [3, 32, 32], value };
}

function mnist(mean, deviation) {
  const [pixels, labels] = ['images-idx3', 'labels-idx1'].map((name) =>
    gunzipSync(readFileSync(shared(`data/images/mnist/t10k-${name}-ubyte.gz`))),
  );
  return { labels: labels.subarray(8), dims: [1, 28, 28], value: (at) => (pixels[16 + at] / 255 - mean) / deviation };
}

/** Each model with its data and the published accuracy on all of it. */
export const CLASSIFIERS = [
  ['cifar10-resnet20/resnet20.onnx', cifar, 0.9165],
  ['mnist/mnist-8.onnx', () => mnist(0, 1), 0.989],
  ['mnist/mnist-cnn.onnx', () => mnist(0.1307, 0.3081), 0.9916],
];

export function accuracy(file, { labels, dims, value }, count = labels.length) {
  return withModel(resolve(shared('data/models'), file), async (model) => {
    const network = model.network();
    const size = dims.reduce((a, b) => a * b);
    let seen = 0;
    let right = 0;
    while (seen < count) {
      const samples = Math.min(network.batchSize(), count - seen);
      const data = new Float32Array(samples * size).map((_, at) => value(seen * size + at));
      const { slices } = await forward(model, {
        [network.input.inputs[0].name]: { type: 'float32', dims: [samples, ...dims], data },
      });
      for await (const { rows, cols, data: logits } of slices) {
        for (let row = 0; row < rows; row++) {
          const scores = logits.subarray(row * cols, (row + 1) * cols);
          if (scores.indexOf(Math.max(...scores)) === Number(labels[seen++])) right++;
        }
      }
    }
    return right / count;
  });
}
