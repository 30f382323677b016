import { beforeAll, describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { setThreads } from '../../src/linalg/addon';
import { factorGradient } from '../../src/linalg/low-rank';
import { truncatedSvd } from '../../src/linalg/svd';
import { resolveChain } from '../../src/methods/chain';
import { adamFit } from '../../src/methods/factor-fit';
import { splitBudget } from '../../src/methods/hassle-free';
import { factorsOf } from '../../src/methods/low-rank';
import { Statistics } from '../../src/methods/statistics';
import { unitGram } from '../../src/methods/unit-gram';
import { plainCholesky, plainLoss, stoppingAfter, tailEnergy } from '../support/exact';
import { correlatedGram, gaussian, matrix, maxDifference, nm, solve, toRows, unstructured } from '../support/layers';
import { describeShared } from '../support/needs';
import { flip, minus, sum, tabulate, times } from '../support/plain';
import { REFERENCE_LAYERS, referenceLayer } from '../support/reference';

const weight = gaussian(32, 64, 1, 0.02);
const gram = matrix(tabulate(64, 64, (i, j) => 0.9 ** Math.abs(i - j) + (i === j ? 0.01 : 0)));
const product = ({ left, right }) => times(toRows(left), toRows(right));

/** With two sequences and no damping, H is used as it is. */
const run = (options, spec, extra) =>
  solve(
    'hassle-free',
    weight,
    gram,
    { rank: 4, ...spec, options: { damping: 0, ownDamping: 0, ...options } },
    { statistics: { samples: 2 }, ...extra },
  );

describe('hassle-free', () => {
  it.each(['sparsegpt', 'alps'])('is %s alone after one round without Adam', (pruner) => {
    const found = run({ pruner, iterations: 1, lowRankSteps: 0, damping: 0.01 });
    expect(found.core).toEqual(solve(pruner, weight, gram, { pattern: nm(2, 4) }).core);
    expect(product(found.lowRank).flat().filter(Boolean)).toEqual([]);
  });

  it('has the gradients of finite differences', () => {
    const [target, c, factors] = [toRows(gaussian(3, 4, 2)), correlatedGram(4, 3), gaussian(2, 7, 4)];
    const loss = (rows) =>
      plainLoss(
        target,
        times(
          flip(rows.map((row) => row.slice(0, 3))),
          rows.map((row) => row.slice(3)),
        ),
        toRows(c),
      ) / 2;
    const moved = (k, j, by) =>
      toRows(factors).map((row, i) => row.map((value, l) => value + (i === k && l === j ? by : 0)));
    const expected = tabulate(2, 7, (k, j) => (loss(moved(k, j, 1e-5)) - loss(moved(k, j, -1e-5))) / 2e-5).flat();
    const found = factorGradient(factors, c)(matrix(times(target, toRows(c))));
    expect(maxDifference(found.data, expected)).toBeLessThan(1e-6 * Math.max(...expected.map(Math.abs)));
  });

  it('respects the bound of the whitened SVD, which Adam nears and a plain SVD does not', () => {
    const h = toRows(gram);
    const residualOf = ({ core }) => minus(toRows(weight), toRows(core));
    const ratio = (residual, lowRank) =>
      plainLoss(residual, product(lowRank), h) / tailEnergy(times(residual, plainCholesky(h)), 4);
    const found = run({ iterations: 3 });
    const residual = residualOf(found);
    expect(ratio(residual, found.lowRank)).toBeGreaterThanOrEqual(1);
    const unit = unitGram(new Statistics({ gram }), { damping: 0, dampingMode: 'mean' });
    const fit = adamFit(weight, unit, [], { rank: 4, lowRankSteps: 4000, learningRate: 0.01, seed: 0 });
    expect(ratio(residual, fit.fit(matrix(residual), 0, silentMonitor).lowRank)).toBeLessThan(1.005);
    expect(ratio(residual, factorsOf(truncatedSvd(matrix(residual), 4)))).toBeGreaterThan(1.1);
    const exact = run({ variant: 'svd', iterations: 1 });
    expect(ratio(residualOf(exact), exact.lowRank)).toBeCloseTo(1, 5);
  });

  it('beats OATS and SparseGPT by far, and returns its best round', () => {
    const { error, curve } = run();
    expect(error).toBeLessThan(0.015);
    expect(error).toBeLessThan(0.6 * run({ variant: 'oats' }).error);
    expect(error).toBeLessThan(
      0.6 * solve('sparsegpt', weight, gram, { pattern: nm(2, 4), options: { damping: 0 } }).error,
    );
    expect(curve).toHaveLength(80);
    expect(error).toBeCloseTo(Math.min(...curve), 6);
    const setback = curve.findIndex((loss, round) => loss > 1.005 * Math.min(...curve.slice(0, round)));
    expect(run({ iterations: setback + 1 }).error).toBeCloseTo(Math.min(...curve.slice(0, setback)), 6);
  });

  it.each([{ variant: 'unscaled' }, { variant: 'svd' }, { pruner: 'alps' }])(
    'reports its true loss with %o, and stops when asked',
    (options) => {
      const { curve, monitor } = stoppingAfter(5);
      const { error } = run(options, { pattern: unstructured(0.6) }, { monitor });
      expect(curve).toHaveLength(5);
      expect(error).toBeCloseTo(Math.min(...curve), 6);
    },
  );

  it('descends without data', () => {
    const { error, curve } = solve('hassle-free', weight, undefined, { rank: 4, options: { variant: 'data-free' } });
    expect(curve.filter((loss, round) => loss > curve[round - 1] + 1e-7)).toEqual([]);
    expect(error).toBeCloseTo(curve.at(-1), 6);
    expect(error).toBeLessThan(0.7 * curve[0]);
  });

  it('does not depend on the scale of H when the number of sequences is unknown', () => {
    const spec = { rank: 4, options: { iterations: 3 } };
    const larger = { ...gram, data: gram.data.map((value) => value * 2 ** 20) };
    expect(solve('hassle-free', weight, larger, spec).error).toBeCloseTo(
      solve('hassle-free', weight, gram, spec).error,
      6,
    );
  });

  it('keeps dead inputs out of the factors', () => {
    const dead = matrix(toRows(gram).map((row, i) => row.map((value, j) => (i === 3 || j === 3 ? 0 : value))));
    const { lowRank } = solve('hassle-free', weight, dead, { rank: 4, options: { iterations: 3 } });
    expect(flip(toRows(lowRank.right))[3].filter(Boolean)).toEqual([]);
  });

  it('derives the rank from each budget', () => {
    const split = (spec) =>
      splitBudget({ rows: 4096, cols: 4096 }, resolveChain({ methods: ['hassle-free'], ...spec })[0].request);
    expect([2, 3].map((keep) => split({ pattern: nm(keep, 8), options: { budget: 'ratio' } }).rank)).toEqual([
      512, 256,
    ]);
    const ratio = run({ budget: 'ratio', iterations: 2 }, { rank: undefined, pattern: nm(2, 8) });
    expect(ratio.lowRank.right.rows).toBe(5);
    expect(new Set(toRows({ rows: 256, cols: 8, data: ratio.mask.kept }).map(sum))).toEqual(new Set([2]));
    const shared = run({ budget: 'rankRatio', compression: 0.6, iterations: 2 }, { rank: undefined });
    expect([shared.lowRank.right.rows, sum(shared.mask.kept)]).toEqual([2, 573]);
    expect(() => run({ budget: 'ratio' }, { rank: undefined, pattern: nm(3, 4) })).toThrow('keeps more than');
    expect(() => run({ budget: 'ratio' })).toThrow('sets the rank itself');
  });

  it('caps a default rank that is too large, and says so', () => {
    const { lowRank, warnings } = run({ iterations: 1 }, { rank: undefined });
    expect(lowRank.right.rows).toBe(8);
    expect(warnings).toEqual(['Rank 64 is too large for a 32 × 64 layer, so it was capped at 8.']);
  });
});

describeShared("hassle-free against the authors' code", () => {
  beforeAll(() => setThreads(1));

  it.each([32, undefined])('matches or beats its error at 2:4 and rank 16, with %s sequences', (samples) => {
    const layer = referenceLayer(REFERENCE_LAYERS[0]);
    const { error } = solve('hassle-free', layer.weight, layer.gram, { rank: 16 }, { statistics: { samples } });
    expect(error).toBeLessThan(1.03 * 0.00684);
  });
});
