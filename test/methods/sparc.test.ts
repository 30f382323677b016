import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { leading, truncatedSvd } from '../../src/linalg/svd';
import { Split } from '../../src/methods/sparc';
import { energy } from '../../src/methods/statistics';
import { gaussian, matrix, maxDifference, solve, unstructured } from '../support/layers';
import { sum, tabulate } from '../support/plain';

function run(weight, spec) {
  const found = solve('sparc', weight, undefined, spec);
  return { ...found, rank: found.lowRank.right.rows, loss: found.error * energy(weight) };
}

function oneStepLosses(weight, most) {
  const split = new Split(weight, most * (weight.rows + weight.cols));
  return Array.from({ length: most + 1 }, (_, rank) => split.loss(leading(truncatedSvd(weight, most), rank)));
}

/** Heavy tails on top of a matrix of rank one, so that both parts are worth having. */
function mixed(rows, cols, seed) {
  const [noise, u, v] = [gaussian(rows, cols, seed), gaussian(1, rows, seed + 1), gaussian(1, cols, seed + 2)];
  return matrix(tabulate(rows, cols, (i, j) => 2 * u.data[i] * v.data[j] + noise.data[i * cols + j] ** 3 / 2));
}

describe('sparc', () => {
  const side = fc.integer({ min: 1, max: 40 });

  it('spends its budget exactly', () => {
    fc.assert(
      fc.property(side, side, fc.integer({ min: 0, max: 15 }), (rows, cols, sixteenths) => {
        const { rank, mask } = run(mixed(rows, cols, sixteenths), { pattern: unstructured(sixteenths / 16) });
        expect(rank * (rows + cols) + sum(mask.kept)).toBe(Math.ceil(rows * cols * (1 - sixteenths / 16)));
      }),
    );
  });

  it('is magnitude pruning when no factors fit', () => {
    const [weight, spec] = [mixed(16, 16, 1), { pattern: unstructured(0.9) }];
    expect(run(weight, spec).dense).toEqual(solve('magnitude', weight, undefined, spec).dense);
  });

  it.each([
    ['factors', () => 1, [48, 0], 1],
    ['sparse part', (i, j) => (i === j ? 8 - i : 0), [0, 140], 0],
  ])('gives everything to the %s where that is best', (_, entry, losses, rank) => {
    const weight = matrix(tabulate(8, 8, entry));
    expect(maxDifference(oneStepLosses(weight, 1), losses)).toBeLessThan(1e-4);
    for (const split of ['bisect', 'scan']) expect(run(weight, { rank: 1, options: { split } }).rank).toBe(rank);
  });

  it('separates a constant from a diagonal', () => {
    const weight = matrix(tabulate(16, 16, (i, j) => 1 + (i === j ? (i + 1) / 4 : 0)));
    expect(maxDifference(oneStepLosses(weight, 2), [192, 5.1149, 70.5185])).toBeLessThan(1e-4);
    const [early, late] = [5, 20].map((iterations) => run(weight, { rank: 2, options: { iterations } }));
    expect(early.rank).toBe(1);
    expect(early.loss).toBeCloseTo(0.0108, 4);
    expect(late.loss).toBeLessThan(1e-8);
  });

  it('is no worse than SVD or TopK after a scan, and never rises while it refines', () => {
    for (const size of [16, 24, 64]) {
      const weight = mixed(size, size + 4, size);
      const [scan, svd, topk, half] = ['scan', 'svd', 'topk', 'half'].map((split) =>
        run(weight, { rank: 4, options: { split } }),
      );
      const losses = oneStepLosses(weight, 4);
      expect(scan.rank).toBe(losses.indexOf(Math.min(...losses)));
      expect([svd.rank, sum(svd.mask.kept), topk.rank, half.rank]).toEqual([4, 0, 0, 2]);
      expect(scan.loss).toBeLessThan(Math.min(svd.loss, topk.loss));
      expect(scan.curve.filter((loss, round) => loss > scan.curve[round - 1] + 1e-7)).toEqual([]);
      expect(scan.error).toBeCloseTo(scan.curve.at(-1), 6);
    }
  });

  it('refuses two budgets', () => {
    expect(() => run(mixed(8, 8, 1), { rank: 2, pattern: unstructured(0.5) })).toThrow('give one of them');
  });
});
