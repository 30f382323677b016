import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Fisher, fisherKernels } from '../../src/linalg/fisher';
import { rowsOf, zeros64 } from '../../src/linalg/matrix';
import { apply, columns, fisherOf, greedyPass, inner, staticInverse, woodburyInverse } from '../methods/fisher-plain';
import { gaussian, maxDifference, toRows } from '../support/layers';
import { flip, solveSystem } from '../support/plain';

const DAMPING = 0.1;
const TOLERANCE = { float64: 1e-9, float32: 2e-5 };

const cases = fc.record({
  width: fc.integer({ min: 1, max: 90 }),
  size: fc.integer({ min: 1, max: 40 }),
  count: fc.integer({ min: 1, max: 45 }),
  summed: fc.boolean(),
  seed: fc.nat(1000),
});

/** Ours, and the plain gradients of each block. */
function setUp({ width, size, count, summed, seed }) {
  const gradients = gaussian(count, width, seed);
  const sums = zeros64(Math.ceil(width / size), (size * (size + 1)) / 2);
  for (const part of [rowsOf(gradients, 0, 1), rowsOf(gradients, 1, count)]) {
    fisherKernels().addFisherBlocks(sums, part, size);
  }
  const fisher = new Fisher({ ...(summed ? { sums } : { gradients }), count, width, size, damping: DAMPING });
  const w = gaussian(1, width, seed + 1).data;
  const blocks = Array.from({ length: sums.rows }, (_, block) => {
    const cut = (values) => [...values.slice(block * size, (block + 1) * size)];
    return { cut, g: columns(toRows(gradients), block * size, (block + 1) * size) };
  });
  return { fisher, w, blocks };
}

const check = (predicate) => fc.assert(fc.property(cases, predicate), { seed: 7, numRuns: 40 });

test('the diagonal of the inverse and its products are those of the Woodbury recurrence, in both stored forms', () =>
  check((shape) => {
    const { fisher, w, blocks } = setUp(shape);
    const [diagonal, product] = [fisher.inverseDiagonal(), fisher.solveInPlace(new Float64Array(w))];
    for (const { cut, g } of blocks) {
      const inverse = woodburyInverse(g, DAMPING);
      expect(
        maxDifference(
          cut(diagonal),
          inverse.map((row, i) => row[i]),
        ),
      ).toBeLessThan(TOLERANCE.float64);
      expect(maxDifference(cut(product), apply(inverse, cut(w)))).toBeLessThan(TOLERANCE.float64);
    }
  }));

test('the refit solves F_KK x = (F w)_K in each block', () =>
  check((shape) => {
    const { fisher, w, blocks } = setUp(shape);
    const kept = Uint8Array.from(gaussian(1, shape.width, shape.seed + 2).data, (value) => value > 0);
    const refit = fisher.refit(w, kept);
    for (const { cut, g } of blocks) {
      const [f, mask] = [fisherOf(g, DAMPING), cut(kept)];
      const pick = (values) => values.filter((_, j) => mask[j]);
      const solved = solveSystem(pick(f).map(pick), pick(apply(f, cut(w))));
      expect(
        maxDifference(
          cut(refit),
          mask.map((keep) => (keep ? solved.shift() : 0)),
        ),
      ).toBeLessThan(TOLERANCE.float32);
    }
  }));

test.each([
  [1, 1],
  [4, 2],
])('the greedy scores are the running losses of the plain pass, taking of every %i at most %i', (group, remove) =>
  check((shape) => {
    const [width, size] = [shape.width, shape.size].map((value) => group * Math.ceil(value / group));
    const { fisher, w, blocks } = setUp({ ...shape, width, size });
    const scores = fisher.greedyScores(w, new Uint8Array(width).fill(1), { group, remove });
    for (const { cut, g } of blocks) {
      const { order, totals } = greedyPass(cut(w), woodburyInverse(g, DAMPING), { group, remove });
      const ours = cut(scores);
      expect([...ours.keys()].sort((a, b) => ours[a] - ours[b]).slice(0, order.length)).toEqual(order);
      for (const [step, p] of order.entries()) expect(ours[p] / totals[step]).toBeCloseTo(1, 5);
    }
  }),
);

test('a block of several tiles agrees with the static algorithm of M-FAC', () => {
  const [count, width] = [6, 1100];
  const gradients = gaussian(count, width, 3);
  const fisher = new Fisher({ gradients, count, width, size: width, damping: DAMPING });
  const plain = staticInverse(toRows(gradients), DAMPING);
  const w = gaussian(1, width, 4).data;
  expect(maxDifference(fisher.solveInPlace(new Float64Array(w)), plain.product([...w]))).toBeLessThan(
    TOLERANCE.float64,
  );
  expect(
    maxDifference(
      fisher.inverseDiagonal(),
      [...w].map((_, a) => plain.entry(a, a)),
    ),
  ).toBeLessThan(TOLERANCE.float64);

  const kept = new Uint8Array(width).map((_, j) => j % 3 > 0);
  const change = [...fisher.refit(w, kept)].map((value, j) => value - w[j]);
  const pull = apply(flip(toRows(gradients)), apply(toRows(gradients), change));
  const slope = change.map((value, j) => kept[j] * (DAMPING * value + pull[j] / count));
  expect(Math.max(...slope.map(Math.abs))).toBeLessThan(TOLERANCE.float32);
});

test('the passes over stored gradients are their plain sums, and packing keeps the order', () => {
  const { addRowProducts, combineRows, packKept, unpackKept } = fisherKernels();
  for (const width of [0, 1, 31, 64, 2049, 4200]) {
    const [rows, x, shares] = [gaussian(3, width, width), gaussian(1, width, 5).data, [0.5, -2, 3]];
    const [sums, combined] = [new Float64Array([1, 2, 3]), new Float32Array(width)];
    addRowProducts(sums, rows, x);
    combineRows(combined, rows, new Float64Array(shares));
    expect(
      maxDifference(
        sums,
        toRows(rows).map((row, i) => i + 1 + inner(row, x)),
      ),
    ).toBeLessThan(TOLERANCE.float64);
    expect(maxDifference(combined, apply(flip(toRows(rows)), shares))).toBeLessThan(TOLERANCE.float32);

    const [kept, positive] = [Uint8Array.from(x, (value) => value > 0), x.filter((value) => value > 0)];
    const packed = new Float32Array(positive.length);
    packKept(packed, x, kept);
    unpackKept(combined, packed, kept);
    expect(packed).toEqual(positive);
    expect(combined).toEqual(x.map((value) => Math.max(0, value)));
  }
});
