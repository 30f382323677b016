import { expect, test } from 'vitest';
import { multiply } from '../../src/linalg/dense';
import { dot, subtract } from '../../src/linalg/elementwise';
import { layerError } from '../../src/methods/statistics';
import { correlatedGram, gaussian, maxDifference, nm, solve, unstructured } from '../support/layers';

const [weight, gram, outputGram] = [gaussian(24, 32, 1), correlatedGram(32, 2), correlatedGram(24, 3)];
const options = { damping: 0.001, outputDamping: 0.001, iterations: 40 };

/** tr(G Δ H Δᵀ) */
function weighedError(core) {
  const difference = subtract(core, weight);
  return dot(multiply(outputGram, difference), multiply(difference, gram));
}

test.each([nm(2, 4), unstructured(0.6)])('it trades the plain error for the weighed one at %o', (pattern) => {
  const [plain, weighed] = [{}, { outputGram }].map(
    (extra) => solve('kronecker', weight, gram, { pattern, options }, extra).core,
  );
  expect(weighedError(weighed)).toBeLessThan(0.8 * weighedError(plain));
  expect(layerError(weight, plain, gram)).toBeLessThan(layerError(weight, weighed, gram));
  const swept = solve('sparsegpt', weight, gram, { pattern }).core;
  expect(layerError(weight, plain, gram)).toBeLessThan(layerError(weight, swept, gram));
});

test('an N:M result does not change with a diagonal G, since rows are then independent', () => {
  const diagonal = { ...outputGram, data: outputGram.data.map((value, k) => (k % 25 === 0 ? value : 0)) };
  const [plain, weighed] = [{}, { outputGram: diagonal }].map(
    (extra) => solve('kronecker', weight, gram, { pattern: nm(2, 4) }, extra).core,
  );
  expect(maxDifference(plain.data, weighed.data)).toBeLessThan(1e-3);
});
