import { beforeAll, describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { setThreads } from '../../src/linalg/addon';
import { gramOf } from '../../src/linalg/dense';
import { maskInPlace } from '../../src/linalg/elementwise';
import { copyOf, submatrix, zerosLike } from '../../src/linalg/matrix';
import { resolveChain, runChain } from '../../src/methods/chain';
import { Statistics } from '../../src/methods/statistics';
import { damped, offMask, pick, plainLoss, stoppingAfter } from '../support/exact';
import {
  correlatedGram,
  correlatedInputs,
  gaussian,
  matrix,
  maxDifference,
  nm,
  solve,
  toRows,
} from '../support/layers';
import { describeShared } from '../support/needs';
import { flip, minus, solveSystem, sum, tabulate, times } from '../support/plain';
import { REFERENCE_LAYERS, referenceLayer } from '../support/reference';

function refit(weight, gram, kept, options = {}, core = maskInPlace(copyOf(weight), kept)) {
  const chain = resolveChain({ methods: ['optima'], options: { damping: 0, tolerance: 1e-7, ...options } });
  const previous = { core, mask: { kept, layout: { kind: 'unstructured' } } };
  return runChain(chain, { layer: weight, weight, previous, statistics: new Statistics({ gram }) }, silentMonitor)
    .result;
}

/** min ‖columnsᵀ c − y‖ by Gram-Schmidt. */
function leastSquares(columns, y) {
  const dot = (a, b) => sum(a.map((value, t) => value * b[t]));
  const q = [];
  for (const column of columns) {
    const rest = q.reduce((v, unit) => v.map((value, t) => value - dot(v, unit) * unit[t]), column);
    q.push(rest.map((value) => value / Math.sqrt(dot(rest, rest))));
  }
  return solveSystem(
    times(q, flip(columns)),
    q.map((unit) => dot(unit, y)),
  );
}

const x = correlatedInputs(60, 12, 2);
const [weight, gram] = [gaussian(6, 12, 1), gramOf(x)];
const { kept } = solve('magnitude', weight).mask;

describe.each(['cg', 'direct'])('optima by %s', (solver) => {
  it('solves the case worked by hand, where a kept weight becomes zero', () => {
    const h = [
      [2, 1, 0],
      [1, 2, 1],
      [0, 1, 2],
    ];
    const { core, mask } = refit(matrix([[1, 2, 3]]), matrix(h), Uint8Array.of(1, 1, 0), { solver });
    expect(maxDifference(core.data, [0, 4, 0])).toBeLessThan(1e-5);
    expect(plainLoss([[1, 2, 3]], toRows(core), h)).toBeCloseTo(12, 5);
    expect([...mask.kept]).toEqual([1, 1, 0]);
  });

  it('is stationary on the mask and zero off it', () => {
    const result = refit(weight, gram, kept, { solver, damping: 0.05 });
    const gradient = times(minus(toRows(result.core), toRows(weight)), damped(toRows(gram), 0.05)).flat();
    const largest = (flag) => Math.max(...gradient.filter((_, i) => kept[i] === flag).map(Math.abs));
    expect(largest(1)).toBeLessThan(1e-5 * largest(0));
    expect(offMask(result)).toEqual([]);
  });

  it('agrees with the form in H⁻¹ and with least squares on the raw inputs, to float32 rounding', () => {
    const inputs = flip(toRows(x));
    const h = times(inputs, flip(inputs));
    const inverse = tabulate(12, 12, (i, j) => Number(i === j)).map((unit) => solveSystem(h, unit));
    const found = toRows(refit(weight, gram, kept, { solver }).core);
    for (const [i, w] of toRows(weight).entries()) {
      const [pruned, live] = [0, 1].map((flag) => [...w.keys()].filter((j) => kept[i * 12 + j] === flag));
      const forces = solveSystem(
        pick(inverse, pruned, pruned),
        pruned.map((j) => w[j]),
      );
      const byInverse = live.map((j) => w[j] - sum(pruned.map((k, place) => inverse[j][k] * forces[place])));
      expect(
        maxDifference(
          byInverse,
          leastSquares(
            live.map((j) => inputs[j]),
            times([w], inputs)[0],
          ),
        ),
      ).toBeLessThan(1e-8);
      expect(
        maxDifference(
          byInverse,
          live.map((j) => found[i][j]),
        ),
      ).toBeLessThan(1e-5);
    }
  });

  it("ignores the selector's weights", () => {
    expect(refit(weight, gram, kept, { solver }, zerosLike(weight)).core).toEqual(
      refit(weight, gram, kept, { solver }).core,
    );
  });

  it('only masks under a diagonal H, and follows a permutation of the inputs', () => {
    const diagonal = matrix(tabulate(12, 12, (i, j) => (i === j ? i + 1 : 0)));
    const masked = refit(weight, diagonal, kept, { solver }, zerosLike(weight)).core;
    expect(maxDifference(masked.data, maskInPlace(copyOf(weight), kept).data)).toBeLessThan(1e-6);
    const order = Array.from({ length: 12 }, (_, j) => (5 * j + 3) % 12);
    const permute = (a) => submatrix(a, undefined, order);
    const permutedMask = Uint8Array.from(permute({ ...weight, data: kept }).data);
    const permuted = refit(permute(weight), submatrix(gram, order, order), permutedMask, { solver });
    expect(maxDifference(permuted.core.data, permute(refit(weight, gram, kept, { solver }).core).data)).toBeLessThan(
      1e-5,
    );
  });

  it('zeroes an empty row, and leaves a full row and a dead input alone', () => {
    const h = matrix([
      [2, 1, 0],
      [1, 2, 0],
      [0, 0, 0],
    ]);
    const { core } = refit(matrix(Array(3).fill([1, 2, 3])), h, Uint8Array.of(0, 0, 0, 1, 1, 1, 1, 0, 1), { solver });
    expect(maxDifference(core.data, [0, 0, 0, 1, 2, 3, 2, 0, 3])).toBeLessThan(1e-5);
  });
});

describe('optima', () => {
  it('keeps the earlier weights if it cannot better them', () => {
    const { core, notes } = solve('alps,optima', weight, gram, { options: { 'optima.iterations': 0 } });
    expect(notes.refit).toBe('rejected');
    expect(core).toEqual(solve('alps', weight, gram).core);
  });

  it('does not stop early where one token dwarfs the rest', () => {
    const inputs = correlatedInputs(200, 48, 3);
    for (const j of [2, 9, 20, 33]) inputs.data[j] = 400 * j;
    const [cg, direct] = ['cg', 'direct'].map((solver) =>
      solve('magnitude,optima', gaussian(16, 48, 4), gramOf(inputs), { options: { solver, damping: 1e-6 } }),
    );
    expect(cg.error).toBeLessThan(1.01 * direct.error);
  });

  it('gets part of the way by Adam', () => {
    const adam = solve('wanda,optima', weight, gram, { options: { solver: 'adam' } });
    expect(adam.error).toBeLessThan(0.95 * solve('wanda', weight, gram).error);
    expect(adam.error).toBeGreaterThan(solve('wanda,optima', weight, gram).error);
    expect(offMask(adam)).toEqual([]);
  });

  it('keeps low-rank factors and refits around them, but refuses a grid or no mask', () => {
    const spec = { pattern: nm(2, 4), rank: 2 };
    const [before, after] = ['targeted-low-rank', 'targeted-low-rank,optima'].map((ids) =>
      solve(ids, weight, gram, spec),
    );
    expect(after.lowRank).toEqual(before.lowRank);
    expect(after.error).toBeLessThan(0.9 * before.error);
    expect(() => solve('slim,optima', weight, gram)).toThrow('already quantized');
    expect(() => solve('optima', weight, gram)).toThrow('an earlier step has pruned');
  });

  it('returns the step at which it was stopped', () => {
    const { curve, monitor } = stoppingAfter(3);
    const { error } = solve(
      'wanda,optima',
      gaussian(8, 40, 1),
      correlatedGram(40, 2),
      { options: { damping: 0 } },
      { monitor },
    );
    expect(curve).toHaveLength(3);
    expect(error).toBeCloseTo(curve[2], 5);
  });
});

describeShared('optima on real layers', () => {
  beforeAll(() => setThreads(1));

  it.each([0.00756, 0.03795, 0.02238].map((error, i) => [REFERENCE_LAYERS[i], error]))(
    'reaches the exact optimum of %s',
    (name, error) => {
      const layer = referenceLayer(name);
      expect(solve('wanda,optima', layer.weight, layer.gram).error / error).toBeCloseTo(1, 2);
    },
  );
});
