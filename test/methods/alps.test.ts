import { beforeAll, describe, expect, it } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { gramOf } from '../../src/linalg/dense';
import { scaleColumnsInPlace } from '../../src/linalg/elementwise';
import { conjugateGradients } from '../../src/linalg/masked';
import { copyOf } from '../../src/linalg/matrix';
import { Admm, nextPenalty } from '../../src/methods/admm';
import { damped, exactRefit, plainLoss, stoppingAfter } from '../support/exact';
import {
  correlatedGram,
  correlatedInputs,
  gaussian,
  matrix,
  maxDifference,
  nm,
  solve,
  toRows,
  unstructured,
} from '../support/layers';
import { describeShared } from '../support/needs';
import { sum } from '../support/plain';
import { REFERENCE_LAYERS, referenceLayer } from '../support/reference';

describe('alps', () => {
  const [weight, gram] = [gaussian(12, 24, 1), correlatedGram(24, 2)];

  it('takes the iteration worked by hand', () => {
    const [dense, a] = [
      matrix([[2, 1]]),
      matrix([
        [1, 0.5],
        [0.5, 1],
      ]),
    ];
    const admm = new Admm(dense, a, unstructured(0.5));
    admm.step(0.5);
    expect(maxDifference(admm.iterate().data, [2.125, 0.625])).toBeLessThan(1e-6);
    expect([...admm.mask.kept]).toEqual([1, 0]);
    // D on the mask, and V / ρ off it.
    expect(maxDifference(admm.z.data, [2.125, 0.3125 / 0.5])).toBeLessThan(1e-6);
    const refit = conjugateGradients(dense, a, admm.mask.kept, admm.iterate(), { steps: 10, tolerance: 0 });
    expect(maxDifference(refit.data, [2.5, 0])).toBeLessThan(1e-6);
  });

  it('spends one exact budget on the whole matrix, or N in each group', () => {
    const uneven = { ...weight, data: weight.data.map((value, i) => (i < 24 ? 100 * value : value)) };
    const { mask } = solve('alps', uneven, gram, { pattern: unstructured(0.7) });
    const [first, ...others] = toRows({ ...weight, data: mask.kept }).map(sum);
    expect(sum(mask.kept)).toBe(288 - 201);
    expect(first).toBeGreaterThan(Math.max(...others));
    const grouped = solve('alps', uneven, gram, { pattern: nm(3, 8) }).mask.kept;
    expect(toRows({ rows: 36, cols: 8, data: grouped }).map(sum)).toEqual(Array(36).fill(3));
  });

  it('converges to the direct solve, and no refit step raises the error', () => {
    const hd = damped(toRows(gram), 0.01);
    const runs = [0, 1, 2, 3, 5, 10, 60].map((refitSteps) => solve('alps', weight, gram, { options: { refitSteps } }));
    const losses = runs.map(({ core }) => plainLoss(toRows(weight), toRows(core), hd));
    for (let i = 1; i < losses.length; i++) expect(losses[i]).toBeLessThan(losses[i - 1] * (1 + 1e-6));
    const { core, mask } = runs.at(-1);
    expect(maxDifference(core.data, exactRefit(toRows(weight), hd, mask.kept).flat())).toBeLessThan(1e-4);
  });

  it('does not depend on the scale of each input', () => {
    const factors = Array.from({ length: 24 }, (_, j) => 4 ** ((j % 7) - 3));
    const x = correlatedInputs(100, 24, 3);
    const spec = { options: { damping: 0 } };
    const plain = solve('alps', weight, gramOf(x), spec);
    const shrunk = scaleColumnsInPlace(
      copyOf(weight),
      factors.map((factor) => 1 / factor),
    );
    const scaled = solve('alps', shrunk, gramOf(scaleColumnsInPlace(x, factors)), spec);
    expect(scaled.mask.kept).toEqual(plain.mask.kept);
    expect(maxDifference(scaleColumnsInPlace(scaled.core, factors).data, plain.core.data)).toBeLessThan(1e-4);
  });

  it.each([0.5, 0.7])(
    'finds a better mask than its start or SparseGPT at %f, even when those are refitted',
    (sparsity) => {
      const layer = [gaussian(64, 128, 4), correlatedGram(128, 5)];
      const pattern = unstructured(sparsity);
      const exact = { 'optima.solver': 'direct', 'optima.damping': 0 };
      const found = solve('alps', ...layer, { pattern });
      const start = solve('alps,optima', ...layer, { pattern, options: { ...exact, 'alps.iterations': 0 } });
      expect(found.mask.kept).not.toEqual(start.mask.kept);
      expect(found.error).toBeLessThan(start.error);
      expect(found.error).toBeLessThan(solve('sparsegpt,optima', ...layer, { pattern, options: exact }).error);
    },
  );

  it.each([
    [10_001, false, 2, { rho: 1.3, started: true }],
    [10_000, false, 2, { rho: 1.2, started: true }],
    [501, true, 2, { rho: 1.2, started: true }],
    [500, true, 2, { rho: 1.1, started: true }],
    [1, false, 2, { rho: 0.2, started: false, action: 'restart' }],
    [0, true, 2, { rho: 1, started: true, action: 'stop' }],
    [0, false, 2, { rho: 0.2, started: false }],
    [29, true, 29, { rho: 1.1, started: true }],
    [29, true, 32, { rho: 1.1, started: true, action: 'stop' }],
    [31, true, 32, { rho: 1.1, started: true }],
  ])('schedules the penalty after %i changes (started: %s, iteration %i)', (changed, started, iteration, expected) => {
    expect(nextPenalty({ rho: 1, started }, changed, 100_000, iteration)).toEqual(expected);
  });

  it('caps the penalty', () => {
    expect(nextPenalty({ rho: 9e5, started: true }, 50, 100, 2).rho).toBe(1e6);
  });

  it('prunes dead inputs first, however large their weights', () => {
    const x = scaleColumnsInPlace(
      correlatedInputs(100, 24, 3),
      Array.from({ length: 24 }, (_, j) => Number(j !== 5)),
    );
    const heavy = { ...weight, data: weight.data.map((value, i) => (i % 24 === 5 ? 50 : value)) };
    const { mask } = solve('alps', heavy, gramOf(x), { pattern: unstructured(0.1) });
    expect(sum(mask.kept.filter((_, i) => i % 24 === 5))).toBe(0);
  });

  it('refits its best iterate when stopped', () => {
    const { curve, monitor } = stoppingAfter(4);
    const { error } = solve('alps', weight, gram, { options: { damping: 0 } }, { monitor });
    expect(curve).toHaveLength(4);
    expect(error).toBeLessThan(Math.min(...curve));
  });
});

describeShared("alps against the authors' code", () => {
  beforeAll(() => setThreads(1));

  it.each([
    ['50%', unstructured(0.5), [0.00532, 0.02949, 0.0168]],
    ['70%', unstructured(0.7), [0.01817, 0.09841, 0.05891]],
    ['2:4', nm(2, 4), [0.01276, 0.06053, 0.0365]],
  ])('matches its errors at %s', (_, pattern, errors) => {
    for (const [index, name] of REFERENCE_LAYERS.entries()) {
      const { weight, gram } = referenceLayer(name);
      expect(solve('alps', weight, gram, { pattern }).error / errors[index]).toBeCloseTo(1, 2);
    }
  });
});
