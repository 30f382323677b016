import fc from 'fast-check';
import { afterEach, expect, test } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { mirrorLower, multiply, transpose } from '../../src/linalg/dense';
import { linearInto } from '../../src/linalg/forward';
import { divideBySpectrumInPlace } from '../../src/linalg/masked';
import { copyOf, toFloat64, zeros } from '../../src/linalg/matrix';
import { addRoughGramLower, isRounded, roughProductInto } from '../../src/linalg/rounded';
import { gaussian, maxDifference } from '../support/layers';

afterEach(() => setThreads());

/** Eight significant bits, ties to even. */
function bfloat16(x) {
  const unit = 2 ** (Math.floor(Math.log2(Math.abs(x))) - 7);
  const [low, rest] = [Math.floor(x / unit), x / unit - Math.floor(x / unit)];
  return unit * (low + Number(rest > 0.5 || (rest === 0.5 && low % 2 !== 0)));
}

/** The factor as this processor's kernel sees it, in float64. */
const seen = (a) => toFloat64(isRounded(a.rows, a.cols) ? { ...a, data: a.data.map(bfloat16) } : a);
const roughProduct = (a, b) => roughProductInto(zeros(a.rows, b.cols), a, b);
const side = fc.integer({ min: 192, max: 290 });
const inner = fc.oneof(side, fc.integer({ min: 767, max: 771 }));

test('a rough product is the exact product of the rounded factors, in every orientation', () => {
  const flag = fc.boolean();
  fc.assert(
    fc.property(side, inner, side, flag, flag, flag, (m, k, n, transposeA, transposeB, accumulate) => {
      const [a, b, c] = [gaussian(m, k, 1), gaussian(k, n, 2), gaussian(m, n, 3)];
      const expected = multiply(seen(a), seen(b));
      if (accumulate) expected.data = expected.data.map((value, index) => value + c.data[index]);
      const flips = { transposeA, transposeB, accumulate };
      roughProductInto(c, transposeA ? transpose(a) : a, transposeB ? transpose(b) : b, flips);
      expect(maxDifference(c.data, expected.data)).toBeLessThan(5e-4);
    }),
    { numRuns: 12 },
  );
});

test('so is a rough linear layer', () => {
  fc.assert(
    fc.property(side, fc.oneof(side, fc.integer({ min: 3071, max: 3075 })), side, (m, k, n) => {
      const [x, weight] = [gaussian(m, k, 1), gaussian(n, k, 2)];
      const expected = multiply(seen(x), seen(weight), { transposeB: true });
      expect(maxDifference(linearInto(gaussian(m, n, 3), [x, weight], true).data, expected.data)).toBeLessThan(1e-3);
    }),
    { numRuns: 6 },
  );
});

test('a rough Gram matrix is that of the rounded inputs', () => {
  fc.assert(
    fc.property(inner, side, (tokens, cols) => {
      const [x, gram] = [gaussian(tokens, cols, 4), zeros(cols, cols)];
      addRoughGramLower(gram, x);
      const expected = multiply(seen(x), seen(x), { transposeA: true });
      expect(maxDifference(mirrorLower(gram).data, expected.data)).toBeLessThan(2e-3);
    }),
    { numRuns: 5 },
  );
});

test('NaN reaches its own row alone, also in later products that reuse the packed memory', () => {
  const [a, b] = [gaussian(240, 200, 1), gaussian(200, 200, 2)];
  a.data[239 * 200 + 7] = Number.NaN;
  const { data } = roughProduct(a, b);
  expect([data.findIndex(Number.isNaN), data.filter(Number.isNaN).length]).toEqual([239 * 200, 200]);
  expect(roughProduct(gaussian(200, 200, 1), b).data.some(Number.isNaN)).toBe(false);
});

test('the bits do not depend on the thread count, and wrong sizes are refused', () => {
  const [a, b] = [gaussian(300, 200, 1), gaussian(200, 250, 2)];
  const [one, three] = [1, 3].map((threads) => {
    setThreads(threads);
    return roughProduct(a, b).data;
  });
  expect(maxDifference(one, three)).toBe(0);
  expect(() => roughProductInto(zeros(300, 249), a, b)).toThrow('do not multiply');
});

test('dividing by a spectrum equals the plain loop', () => {
  const size = fc.integer({ min: 1, max: 40 });
  fc.assert(
    fc.property(size, size, (rows, cols) => {
      const a = gaussian(rows, cols, 1);
      const [down, across] = [rows, cols].map((count) => gaussian(1, count, count).data.map(Math.abs));
      const expected = a.data.map((value, k) => value / (down[Math.floor(k / cols)] * across[k % cols] + 0.5));
      expect(maxDifference(divideBySpectrumInPlace(copyOf(a), down, across, 0.5).data, expected)).toBeLessThan(1e-5);
    }),
  );
});
