import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  cholesky,
  gramOf,
  inverseFromCholesky,
  multiply,
  multiplyInto,
  NotPositiveDefinite,
  orthonormalRows,
  solveRowsInPlace,
  symmetricEigen,
  transpose,
} from '../../src/linalg/dense';
import { copyOf, rowsOf, toFloat32, toFloat64, zeros } from '../../src/linalg/matrix';
import { keepLargest } from '../../src/linalg/select';
import { correlatedGram, gaussian, matrix, maxDifference } from '../support/layers';

const SIZES = [...Array.from({ length: 33 }, (_, n) => n + 1), 64, 127, 240];
const identity = (n) => Float64Array.from({ length: n * n }, (_, k) => (k % (n + 1) === 0 ? 1 : 0));

function plainProduct(a, b) {
  return Float64Array.from({ length: a.rows * b.cols }, (_, k) => {
    const [i, j] = [Math.floor(k / b.cols), k % b.cols];
    let sum = 0;
    for (let p = 0; p < a.cols; p++) sum += a.data[i * a.cols + p] * b.data[p * b.cols + j];
    return sum;
  });
}

describe.each([
  ['float32', toFloat32, 2e-3],
  ['float64', toFloat64, 1e-10],
])('%s', (_, convert, tolerance) => {
  test('products equal plain loops in every orientation', () => {
    const size = fc.integer({ min: 1, max: 70 });
    fc.assert(
      fc.property(size, size, size, fc.boolean(), fc.boolean(), (m, k, n, transposeA, transposeB) => {
        const [a, b] = [convert(gaussian(m, k, 1)), convert(gaussian(k, n, 2))];
        const product = multiply(transposeA ? transpose(a) : a, transposeB ? transpose(b) : b, {
          transposeA,
          transposeB,
        });
        expect(maxDifference(product.data, plainProduct(a, b))).toBeLessThan(tolerance);
        expect(maxDifference(gramOf(a).data, plainProduct(transpose(a), a))).toBeLessThan(tolerance);
      }),
    );
  });

  test('factorizations satisfy their identities', () => {
    for (const n of SIZES) {
      const h = convert(correlatedGram(n, n));
      const lower = cholesky(h);
      expect(maxDifference(plainProduct(lower, transpose(lower)), h.data) / h.data[0]).toBeLessThan(tolerance);
      expect(maxDifference(plainProduct(h, inverseFromCholesky(lower)), identity(n))).toBeLessThan(tolerance);
      expect(maxDifference(solveRowsInPlace(copyOf(h), lower).data, identity(n))).toBeLessThan(tolerance);
      const { values, vectors } = symmetricEigen(h);
      const diagonal = identity(n).map((one, k) => one * values[k % n]);
      const rotated = plainProduct(multiply(vectors, h), transpose(vectors));
      expect(maxDifference(rotated, diagonal) / values[n - 1]).toBeLessThan(tolerance);
      const basis = orthonormalRows(convert(gaussian(n, n + 3, n)));
      expect(maxDifference(gramOf(basis, 'rows').data, identity(n))).toBeLessThan(tolerance);
    }
  });

  test('an indefinite matrix is a typed failure', () => {
    expect(() =>
      cholesky(
        convert(
          matrix([
            [1, 2],
            [2, 1],
          ]),
        ),
      ),
    ).toThrow(NotPositiveDefinite);
  });
});

test('selection equals a stable sort, with many ties', () => {
  const segments = fc.constantFrom(1, 3, 4, 8, 16, 17, 500, 40_000);
  fc.assert(
    fc.property(segments, fc.double({ min: 0, max: 1, noNaN: true }), (segment, share) => {
      const scores = gaussian(3, segment, segment);
      scores.data.set(scores.data.map((score) => Math.round(score * 4)));
      const remove = Math.round(share * segment);
      const expected = new Uint8Array(3 * segment).fill(1);
      for (let start = 0; start < expected.length; start += segment) {
        const order = Array.from({ length: segment }, (_, j) => start + j);
        order.sort((a, b) => Math.abs(scores.data[a]) - Math.abs(scores.data[b]));
        for (const index of order.slice(0, remove)) expected[index] = 0;
      }
      expect(maxDifference(keepLargest(scores, segment, remove), expected)).toBe(0);
    }),
  );
});

test('the addon refuses wrong sizes, wrong types and overlapping arguments', () => {
  const a = gaussian(4, 4, 1);
  expect(() => multiply(a, gaussian(3, 4, 1))).toThrow(/do not multiply/);
  expect(() => multiply({ ...a, rows: 400 }, a)).toThrow(/16 values do not make a 400 x 4 matrix/);
  expect(() => multiply(a, toFloat64(a))).toThrow(/expected an array of f32/);
  expect(() => multiplyInto(rowsOf(a, 0, 2), zeros(2, 4), a)).toThrow(/overlaps/);
  expect(multiplyInto(zeros(4, 4), a, a).data[0]).toBeCloseTo(plainProduct(a, a)[0], 4);
});
