import fc from 'fast-check';
import { afterEach, expect, test } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { multiply } from '../../src/linalg/dense';
import {
  ACTIVATIONS,
  activateInPlace,
  attendInto,
  attendToPastInto,
  emptyPast,
  linearInto,
  normalizeInto,
  rotateInPlace,
} from '../../src/linalg/forward';
import { copyOf, submatrix, toFloat64, zeros } from '../../src/linalg/matrix';
import { gaussian, maxDifference } from '../support/layers';

const TOLERANCE = 1e-5;
const upTo = (max) => fc.integer({ min: 1, max });
const total = (count, term) => Array.from({ length: count }, (_, k) => term(k)).reduce((sum, x) => sum + x, 0);

afterEach(() => setThreads());

test('a linear layer equals the product in float64, around every size of a tile, on any number of threads', () => {
  const around = (size) => fc.integer({ min: size - 2, max: size + 9 });
  const [tokens, inputs] = [fc.oneof(upTo(9), around(64), around(512)), fc.oneof(upTo(70), around(1536))];
  fc.assert(
    fc.property(tokens, inputs, upTo(110), fc.boolean(), (m, k, n, biased) => {
      const [x, weight, bias] = [gaussian(m, k, 1), gaussian(n, k, 2), gaussian(1, n, 3)];
      const { data } = multiply(toFloat64(x), toFloat64(weight), { transposeB: true });
      const expected = data.map((value, at) => value + (biased ? bias.data[at % n] : 0));
      const [one, three] = [1, 3].map((threads) => {
        setThreads(threads);
        return linearInto(gaussian(m, n, 4), biased ? [x, weight, bias] : [x, weight]).data;
      });
      expect(maxDifference(one, expected)).toBeLessThan(50 * TOLERANCE);
      expect(maxDifference(one, three)).toBe(0);
    }),
    { numRuns: 30 },
  );
});

const sigmoid = (x) => 1 / (1 + Math.exp(-x));
/** By the midpoint rule. */
const normalShare = (x) =>
  0.5 + (total(2000, (k) => Math.exp(-0.5 * ((k + 0.5) * (x / 2000)) ** 2)) * (x / 2000)) / Math.sqrt(2 * Math.PI);
const PLAIN = {
  relu: (x) => Math.max(x, 0),
  silu: (x) => x * sigmoid(x),
  gelu: (x) => x * normalShare(x),
  geluTanh: (x) => 0.5 * x * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
  geluSigmoid: (x) => x * sigmoid(1.702 * x),
};

test.each(ACTIVATIONS)('%s follows its formula, also far out, and passes NaN on', (activation) => {
  const x = gaussian(3, 101, 1);
  x.data.set([0, 6, -6, 20, -20, 200, -200]);
  const factor = gaussian(3, 101, 2);
  const expected = x.data.map(PLAIN[activation]);
  expect(maxDifference(activateInPlace(copyOf(x), activation).data, expected)).toBeLessThan(TOLERANCE);
  const multiplied = expected.map((value, at) => value * factor.data[at]);
  expect(maxDifference(activateInPlace(x, activation, factor).data, multiplied)).toBeLessThan(4 * TOLERANCE);
  expect(activateInPlace({ rows: 1, cols: 1, data: Float32Array.of(Number.NaN) }, activation).data[0]).toBeNaN();
});

test('both norms follow their formulas', () => {
  fc.assert(
    fc.property(
      upTo(5),
      upTo(3),
      fc.integer({ min: 4, max: 70 }),
      fc.boolean(),
      fc.nat(1),
      (rows, runs, size, layer, gainShift) => {
        const [x, gain, bias] = [gaussian(rows, runs * size, 1), gaussian(1, size, 2), gaussian(1, size, 3)];
        const expected = x.data.map((value, at) => {
          const [first, j] = [at - (at % size), at % size];
          const mean = layer ? total(size, (k) => x.data[first + k]) / size : 0;
          const root = Math.sqrt(total(size, (k) => (x.data[first + k] - mean) ** 2) / size + 0.01);
          return ((value - mean) / root) * (gain.data[j] + gainShift) + (layer ? bias.data[j] : 0);
        });
        const norm = { gain, bias: layer ? bias : undefined, epsilon: 0.01, gainShift };
        expect(maxDifference(normalizeInto(zeros(rows, x.cols), x, norm).data, expected)).toBeLessThan(TOLERANCE);
      },
    ),
  );
});

test('a rotation turns the pairs of either order, and leaves the rest of a head', () => {
  fc.assert(
    fc.property(upTo(9), upTo(3), upTo(9), fc.nat(3), fc.boolean(), (length, heads, pairs, rest, interleaved) => {
      const size = 2 * pairs + rest;
      const [x, cos, sin] = [
        gaussian(2 * length, heads * size, 1),
        gaussian(length, pairs, 2),
        gaussian(length, pairs, 3),
      ];
      const expected = x.data.map((value, at) => {
        const j = at % size;
        if (j >= 2 * pairs) return value;
        const [pair, second, apart] = interleaved ? [j >> 1, j % 2, 1] : [j % pairs, j >= pairs, pairs];
        const angle = (Math.floor(at / x.cols) % length) * pairs + pair;
        return value * cos.data[angle] + (second ? x.data[at - apart] : -x.data[at + apart]) * sin.data[angle];
      });
      expect(maxDifference(rotateInPlace(x, { cos, sin }, size, interleaved).data, expected)).toBeLessThan(TOLERANCE);
    }),
  );
});

function plainAttention([q, k, v], { headSize, length, sight, scale }) {
  const out = zeros(q.rows, q.cols);
  for (let token = 0; token < q.rows; token++) {
    const first = token - (token % length);
    const [from, to] = sight ? [Math.max(first, token + 1 - sight), token + 1] : [first, first + length];
    for (let head = 0; head < q.cols / headSize; head++) {
      const own = token * q.cols + head * headSize;
      const keyAt = (key) => (from + key) * k.cols + Math.floor((head * k.cols) / q.cols) * headSize;
      const shares = Array.from({ length: to - from }, (_, key) =>
        Math.exp(scale * total(headSize, (d) => q.data[own + d] * k.data[keyAt(key) + d])),
      );
      const sum = total(shares.length, (key) => shares[key]);
      for (let d = 0; d < headSize; d++)
        out.data[own + d] = total(shares.length, (key) => shares[key] * v.data[keyAt(key) + d]) / sum;
    }
  }
  return out;
}

test('attention equals the plain loops, for any window, sight and sharing of heads, on any number of threads', () => {
  const length = fc.oneof(upTo(20), fc.integer({ min: 63, max: 140 }));
  const sight = fc.option(upTo(150), { nil: undefined });
  fc.assert(
    fc.property(
      upTo(2),
      upTo(2),
      upTo(3),
      upTo(9),
      length,
      sight,
      (windows, keyHeads, group, headSize, length, sight) => {
        const inputs = [group, 1, 1].map((heads, seed) =>
          gaussian(windows * length, heads * keyHeads * headSize, seed),
        );
        const attending = { headSize, length, sight, scale: 0.7 };
        const [one, three] = [1, 3].map((threads) => {
          setThreads(threads);
          return attendInto(gaussian(inputs[0].rows, inputs[0].cols, 4), inputs, attending).data;
        });
        expect(maxDifference(one, plainAttention(inputs, attending).data)).toBeLessThan(TOLERANCE);
        expect(maxDifference(one, three)).toBe(0);
      },
    ),
    { numRuns: 25 },
  );
});

test('attention to the past equals that of whole windows, across its pages, and refuses a token beyond them', () => {
  const [headSize, length] = [fc.constantFrom(3, 64, 80), fc.oneof(upTo(9), fc.integer({ min: 63, max: 140 }))];
  const sight = fc.oneof(upTo(70), fc.constant(140));
  fc.assert(
    fc.property(upTo(2), upTo(3), headSize, length, sight, (keyHeads, group, headSize, length, sight) => {
      const inputs = [group, 1, 1].map((heads, seed) => gaussian(2 * length, heads * keyHeads * headSize, seed));
      const attending = { headSize, length, sight, scale: 0.1 };
      const whole = attendInto(copyOf(inputs[0]), inputs, attending);
      const [past, out] = [emptyPast(2, keyHeads, attending), gaussian(2, whole.cols, 4)];
      const rowsAt = (position) =>
        [...inputs, whole].map((x) => submatrix(x, [position, length + position], undefined));
      for (let position = 0; position < length; position++) {
        const rows = rowsAt(position);
        attendToPastInto(out, rows, past, position, attending);
        expect(maxDifference(out.data, rows[3].data)).toBeLessThan(TOLERANCE);
      }
      expect(() => attendToPastInto(out, rowsAt(0), past, length + 64, attending)).toThrow('the past is full');
    }),
    { numRuns: 15 },
  );
});
