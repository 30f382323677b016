// Small layers, and a way to run methods on them as the engine does.
import { silentMonitor } from '../../src/base/monitor';
import { Random } from '../../src/base/random';
import { gramOf } from '../../src/linalg/dense';
import { partsAfter, refusalOf, resolveChain, runChain } from '../../src/methods/chain';
import { denseOf } from '../../src/methods/result';
import { layerError, Statistics } from '../../src/methods/statistics';

export const matrix = (rows) => ({ rows: rows.length, cols: rows[0].length, data: Float32Array.from(rows.flat()) });

export const toRows = (a) =>
  Array.from({ length: a.rows }, (_, i) => [...a.data.subarray(i * a.cols, (i + 1) * a.cols)]);

export function gaussian(rows, cols, seed, deviation = 1) {
  const random = new Random(seed);
  return { rows, cols, data: Float32Array.from({ length: rows * cols }, () => deviation * random.normal()) };
}

/** [tokens, cols] inputs whose neighbouring columns are correlated and whose sizes are uneven. */
export function correlatedInputs(tokens, cols, seed) {
  const x = gaussian(tokens, cols, seed);
  for (let t = 0; t < tokens; t++) {
    for (let j = 1; j < cols; j++) x.data[t * cols + j] = 0.8 * x.data[t * cols + j - 1] + 0.6 * x.data[t * cols + j];
    for (let j = 0; j < cols; j++) x.data[t * cols + j] *= 0.5 + ((j * 7) % 5) / 2;
  }
  return x;
}

export const correlatedGram = (cols, seed) => gramOf(correlatedInputs(4 * cols + 8, cols, seed));

export function maxDifference(a, b) {
  if (a.length !== b.length) throw new Error(`Lengths differ: ${a.length} and ${b.length}.`);
  return a.reduce((worst, value, index) => Math.max(worst, Math.abs(value - b[index])), 0);
}

export const unstructured = (sparsity) => ({ kind: 'unstructured', sparsity });
export const nm = (keep, of) => ({ kind: 'n:m', keep, of });

/** Runs `methods` ("wanda,optima") with a ChainSpec's other fields. `extra` may hold layer, monitor, aim, outputGram, statistics. */
export function solve(methods, weight, gram, spec = {}, extra = {}) {
  const chain = resolveChain({ methods: methods.split(','), ...spec });
  const layer = { rows: weight.rows, cols: weight.cols, inputSize: 1, inputKind: 'neuron', ...extra.layer };
  partsAfter(chain, []);
  const refusal = refusalOf(chain, layer);
  if (refusal) throw new Error(refusal);
  const warnings = [];
  const curve = [];
  const monitor = {
    ...silentMonitor,
    warn: (message) => warnings.push(message),
    loss: (_, value) => curve.push(value),
    ...extra.monitor,
  };
  const statistics = gram && new Statistics({ gram, ...extra.statistics });
  const { result, notes } = runChain(
    chain,
    { layer, weight, statistics, aim: extra.aim, outputGram: extra.outputGram },
    monitor,
  );
  const dense = denseOf(result);
  return { ...result, dense, error: layerError(weight, dense, gram), notes, warnings, curve };
}
