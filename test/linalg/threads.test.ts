// A cluster's workers have thread counts of their own, so no bit of a result may depend on one.
import { createHash } from 'node:crypto';
import { afterEach, expect, test } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { cholesky, multiply, orthonormalRows, solveRowsInPlace, symmetricEigen } from '../../src/linalg/dense';
import { correlatedGram, gaussian, solve } from '../support/layers';

/** One more than a multiple of the kernels' block sizes, which leaves a last block of one row. */
const SIZE = 641;
const gram = correlatedGram(SIZE, 1);
const rows = (count) => gaussian(count, SIZE, 2);

afterEach(() => setThreads());

test.each([
  ['a product', () => multiply(rows(130), gram)],
  ['a product with one row', () => multiply(rows(1), gram)],
  ['a solve for one row', () => solveRowsInPlace(rows(1), cholesky(gram))],
  ['an orthonormal basis', () => orthonormalRows(rows(16))],
  ['eigenvectors', () => symmetricEigen(gram).vectors],
  ['sparsegpt', () => solve('sparsegpt', rows(33), gram).dense],
  ['kronecker', () => solve('kronecker', rows(33), gram).dense],
  ['a correction of rank 1', () => solve('wanda,targeted-low-rank', rows(33), gram, { rank: 1 }).dense],
])('%s has the same bits on one thread and on three', (_, compute) => {
  const [one, three] = [1, 3].map((threads) => {
    setThreads(threads);
    return createHash('sha256').update(compute().data).digest('hex');
  });
  expect(three).toBe(one);
});
