// Whole-model gradients, and their check against differences of the model's own output.
import { expect } from 'vitest';
import { Random } from '../../src/base/random';
import { multiply } from '../../src/linalg/dense';
import { addScaledInPlace, dot } from '../../src/linalg/elementwise';
import { copyOf, stackRows, submatrix } from '../../src/linalg/matrix';
import { backpropagate } from '../../src/models/backprop';
import { forward, relativeError } from './networks';

/** Of the derivative along the gradient. The differences are taken in float32. */
const DIFFERENCE_TOLERANCE = 0.01;
/** The shorter step is for when the longer one crosses a kink. */
const STEPS = [2e-3, 2e-4];
const SAME_GRADIENT = 1e-4;

/** The gradient of a loss that is linear in the output. */
function linearLoss({ rows, cols }, firstRow) {
  return { rows, cols, data: new Float32Array(rows * cols).map((_, at) => Math.sin(1 + 7 * (firstRow * cols + at))) };
}

export async function gradientsOf(model, batch, wanted, options = {}) {
  const all = { weights: new Map(), signals: new Map() };
  const receive = (gradients) => {
    for (const kind of ['weights', 'signals']) {
      for (const [name, value] of gradients[kind]) {
        expect(all[kind].has(name), `${name} comes once`).toBe(false);
        all[kind].set(name, value);
      }
    }
  };
  await backpropagate(model.network(), {
    batch,
    weights: model.readMatrix,
    wanted,
    loss: linearLoss,
    receive,
    ...options,
  });
  return all;
}

async function lossAt(model, batch, name, weight) {
  const readMatrix = (asked) => (asked === name ? weight : model.readMatrix(asked));
  const { slices } = await forward({ network: model.network, readMatrix }, batch);
  let [loss, row] = [0, 0];
  for await (const slice of slices) {
    loss += dot(slice, linearLoss(slice, row));
    row += slice.rows;
  }
  return loss;
}

function fromSignal({ inputs, outputGradient }) {
  const size = outputGradient.cols / inputs.length;
  const own = (group) => Array.from({ length: size }, (_, col) => group * size + col);
  return stackRows(
    inputs.map((x, group) => multiply(submatrix(outputGradient, undefined, own(group)), x, { transposeA: true })),
  );
}

/**
 * Checks each named gradient against central differences, along itself and a random direction at once; and that the
 * layers' signals, and a pass that keeps no activations, give the same gradients.
 */
export async function expectRightGradients(model, batch, names) {
  const layers = names.filter((name) => model.tensor(name).compressible);
  const { weights } = await gradientsOf(model, batch, { weights: names });
  const { signals } = await gradientsOf(model, batch, { signals: layers }, { keptBytes: 0 });
  for (const name of layers) {
    expect(relativeError(fromSignal(signals.get(name)).data, weights.get(name).data), name).toBeLessThan(SAME_GRADIENT);
  }
  const norm = (matrix) => Math.sqrt(dot(matrix, matrix));
  const largest = Math.max(...[...weights.values()].map(norm));
  const random = new Random(1);
  for (const name of names) {
    const [weight, gradient] = [model.readMatrix(name), weights.get(name)];
    expect([gradient.rows, gradient.cols], name).toEqual([weight.rows, weight.cols]);
    const noise = { ...weight, data: weight.data.map(() => random.normal() / Math.sqrt(weight.data.length)) };
    const direction = addScaledInPlace(noise, gradient, 1 / (norm(gradient) || 1));
    const moved = (by) => lossAt(model, batch, name, addScaledInPlace(copyOf(weight), direction, by));
    let error = Infinity;
    for (const step of STEPS) {
      if (error < DIFFERENCE_TOLERANCE) break;
      const slope = ((await moved(step)) - (await moved(-step))) / (2 * step);
      error = Math.abs(slope - dot(gradient, direction)) / (norm(gradient) + 0.02 * largest);
    }
    expect(error, name).toBeLessThan(DIFFERENCE_TOLERANCE);
  }
}
