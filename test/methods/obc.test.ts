import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import {
  cholesky,
  gramOf,
  inverseFromCholesky,
  multiply,
  NotPositiveDefinite,
  solveRowsInPlace,
} from '../../src/linalg/dense';
import { dot, maskInPlace, subtract } from '../../src/linalg/elementwise';
import { greedyTrace } from '../../src/linalg/greedy';
import { copyOf, submatrix, toFloat32, toFloat64 } from '../../src/linalg/matrix';
import { chooseLevels, sparsityLevels } from '../../src/methods/budget-dp';
import { resolveChain } from '../../src/methods/chain';
import { greedyPass } from '../../src/methods/exact-obs';
import { Statistics } from '../../src/methods/statistics';
import { correlatedGram, gaussian, matrix, maxDifference, nm, solve, toRows, unstructured } from '../support/layers';
import { solveSystem, sum, tabulate } from '../support/plain';
import { plainExactObs, plainGreedy, plainGrid, range, smallest, totalLoss } from './second-order-plain';

const FLOAT32_TOLERANCE = 1e-4;
const [weight, gram] = [gaussian(7, 24, 1), correlatedGram(24, 2)];
const passOf = (w, h, rule = {}) =>
  greedyPass(w, new Statistics({ gram: h }), { damping: 0, dampingMode: 'mean' }, rule, silentMonitor);
const cheapest = (candidates, score) => candidates[smallest(candidates.map(score), 1)[0]];

describe('obc', () => {
  it.each([{}, { unit: 2 }, { unit: 4 }, { group: 4, remove: 3 }])(
    'equals trying every fit with %j',
    ({ unit = 1, ...quota }) => {
      const [w, h] = [gaussian(1, 8, 3), correlatedGram(8, 4)];
      const states = plainExactObs(toRows(h), [...w.data], { unit, ...quota });
      const { order, losses } = passOf(w, h, { unit, quota: quota.group && quota });
      expect([...order].flatMap((index) => range(unit, unit * index))).toEqual(states.at(-1).zeros);
      for (const step of range(order.length, 1)) {
        expect(sum(losses.data.subarray(0, step)) / states[step].loss).toBeCloseTo(1, 4);
        if (quota.group ? step < order.length : step === order.length) continue;
        const pattern = quota.group ? nm(1, 4) : unstructured(step / order.length);
        const { core } = solve('obc', w, h, { pattern, options: { blockSize: unit } });
        expect(maxDifference(core.data, states[step].row)).toBeLessThan(FLOAT32_TOLERANCE);
      }
    },
  );

  it('takes the steps of plain rank-one updates on rows that need several rounds', () => {
    const rules = fc.constantFrom({ unit: 1 }, { unit: 3 }, { unit: 1, quota: { group: 6, remove: 4 } });
    const property = fc.property(rules, fc.integer({ min: 8, max: 19 }), fc.nat(), ({ unit, quota }, groups, seed) => {
      const [w, h] = [gaussian(3, 6 * groups, seed), correlatedGram(6 * groups, seed + 1)];
      const taken = [];
      const hasRoom = (j) => !quota || taken.filter((k) => k - (k % 6) === j - (j % 6)).length < quota.remove;
      plainGreedy(toRows(h), toRows(w)[2], (row, inverse, open) => {
        const first = cheapest(
          open.filter((j) => j % unit === 0 && hasRoom(j)),
          (j) => {
            const part = row.slice(j, j + unit);
            const solved = solveSystem(
              tabulate(unit, unit, (a, b) => inverse[j + a][j + b]),
              part,
            );
            return sum(solved.map((value, k) => value * part[k]));
          },
        );
        if (first === undefined) return undefined;
        taken.push(first / unit);
        return [range(unit, first), 0];
      });
      const inverse = inverseFromCholesky(cholesky(toFloat64(h)));
      for (const start of [inverse, toFloat32(inverse)]) {
        expect([...greedyTrace(w, start, { unit, quota }, () => {}).order.subarray(2 * taken.length)]).toEqual(taken);
      }
    });
    fc.assert(property, { numRuns: 6 });
  });

  it('takes up a wide row where an earlier call left it', () => {
    const h = matrix(tabulate(2400, 2400, (i, j) => 1 / (1 + Math.abs(i - j))));
    const [w, progress] = [gaussian(1, 2400, 5), vi.fn()];
    const { order, losses } = greedyTrace(w, h, { quota: { group: 4, remove: 2 } }, progress);
    expect(progress.mock.calls.length).toBeGreaterThan(1);
    expect([...order].sort((a, b) => a - b).map((j) => j >> 2)).toEqual(range(1200).map((step) => step >> 1));
    // With C = H⁻¹ given, removing P costs w_P (C_PP)⁻¹ w_P.
    const removed = submatrix(w, undefined, order);
    const expected = dot(solveRowsInPlace(copyOf(removed), cholesky(submatrix(h, order, order))), removed);
    expect(sum(losses.data) / expected).toBeCloseTo(1, 4);
  });

  it('sees that one removal makes the next dearer', () => {
    const [w, h] = [
      matrix([[1, 1.1, 1.2]]),
      matrix([
        [1, 0.9, 0],
        [0.9, 1, 0],
        [0, 0, 1],
      ]),
    ];
    expect(maxDifference(solve('obc', w, h, { pattern: unstructured(0.67) }).core.data, [0, 2, 0])).toBeLessThan(1e-6);
    expect(maxDifference(passOf(w, h).losses.data.subarray(0, 2), [2 * 0.095, 2 * 0.72])).toBeLessThan(1e-6);
  });

  it.each([
    ['heap', [1, 1, 0, 1], 0.04655],
    ['shortcut', [0, 1, 1, 1], 0.095],
  ])('merges rows by the %s', (merge, kept, halfLoss) => {
    const [w, h] = [
      matrix([
        [1, 1.05],
        [0.7, 2],
      ]),
      matrix([
        [1, -0.9],
        [-0.9, 1],
      ]),
    ];
    const { mask, core } = solve('obc', w, h, { pattern: unstructured(0.25), options: { merge } });
    expect([...mask.kept]).toEqual(kept);
    expect(totalLoss(toRows(h), w, core)).toBeCloseTo(2 * halfLoss, 5);
  });

  it('merges as a heap of next losses would', () => {
    const losses = toRows(passOf(weight, gram).losses);
    const steps = Array(7).fill(0);
    for (const _ of range(100)) steps[cheapest(range(7), (i) => losses[i][steps[i]] ?? Number.POSITIVE_INFINITY)]++;
    const { mask } = solve('obc', weight, gram, { pattern: unstructured(0.6) });
    expect(toRows({ ...weight, data: mask.kept }).map((row) => 24 - sum(row))).toEqual(steps);
  });

  it.each([
    [{ pattern: unstructured(0.25) }, 126],
    [{ pattern: unstructured(0.75) }, 42],
    [{ pattern: nm(1, 4) }, 42],
    [{ options: { blockSize: 4 } }, 84],
  ])('leaves no gradient on the kept weights with %j', (spec, count) => {
    const { core, mask } = solve('obc', weight, gram, spec);
    const gradient = maskInPlace(multiply(subtract(core, weight), gram), mask.kept);
    expect(Math.max(...gradient.data.map(Math.abs)) / Math.max(...gram.data)).toBeLessThan(1e-5);
    expect(sum([...mask.kept])).toBe(count);
    const allowed = { 'n:m': [1], block: [0, 4], unstructured: range(5) }[mask.layout.kind];
    for (const four of toRows({ rows: 42, cols: 4, data: mask.kept })) expect(allowed).toContain(sum(four));
  });

  it('gives every level from one pass, and notes their errors', () => {
    const [{ method, request }] = resolveChain({ methods: ['obc'] });
    const note = vi.fn();
    const at = method.levels({
      ...request,
      weight,
      statistics: new Statistics({ gram }),
      monitor: silentMonitor,
      note,
    });
    for (const sparsity of [0.2, 0.9]) {
      const { core, error } = solve('obc', weight, gram, { pattern: unstructured(sparsity) });
      expect(at(sparsity).core).toEqual(core);
      expect(note.mock.calls[0][1]).toContain(`${100 * sparsity}%: ${error.toPrecision(3)}`);
    }
  });

  it('works in float64 on an ill-conditioned H, and damps a singular one', () => {
    const x = gaussian(60, 8, 6);
    for (let t = 0; t < 60; t++) x.data[8 * t] = x.data[8 * t + 1] + 3e-3 * x.data[8 * t];
    const [w, h] = [gaussian(1, 8, 7), gramOf(x)];
    expect(sum(passOf(w, h).losses.data) / plainExactObs(toRows(h), [...w.data]).at(-1).loss).toBeCloseTo(1, 5);
    expect(solve('obc', weight, gramOf(gaussian(10, 24, 8))).warnings).toEqual([expect.stringContaining('raised')]);
  });

  it('reports an inverse that turns out indefinite', () => {
    expect(() =>
      greedyTrace(
        matrix([[1, 2]]),
        matrix([
          [1, 2],
          [2, 1],
        ]),
        {},
        () => {},
      ),
    ).toThrow(NotPositiveDefinite);
  });

  it('refuses blocks that do not fit', () => {
    expect(() => solve('obc', weight, gram, { options: { blockSize: 5 } })).toThrow('sizes that fit: 4, 6, 8');
    expect(() => solve('obc', weight, gram, { pattern: nm(2, 4), options: { blockSize: 2 } })).toThrow('N:M');
  });
});

describe('obq', () => {
  const plain = { bits: 3, options: { clipping: false } };

  it.each(['obq', 'wanda,obq'])('%s equals plain rank-one updates with the outlier rule', (methods) => {
    const [w, h] = [gaussian(4, 60, 9), correlatedGram(60, 10)];
    let outliers = 0;
    const expected = toRows(methods === 'obq' ? w : solve('wanda', w, h).core).flatMap((dense) => {
      const grids = [plainGrid(dense.slice(0, 30), 3), plainGrid(dense.slice(30), 3)];
      return plainGreedy(toRows(h), dense, (row, inverse, open) => {
        if (open.length === 0) return undefined;
        const gridAt = (j) => grids[Math.floor(j / 30)];
        const error = (j) => Math.abs(row[j] - gridAt(j)(row[j]));
        const outlier = cheapest(
          open.filter((j) => error(j) > gridAt(j).scale / 2),
          (j) => -error(j),
        );
        const p = open.find((j) => row[j] === 0) ?? outlier ?? cheapest(open, (j) => error(j) ** 2 / inverse[j][j]);
        if (p === outlier) outliers++;
        return [[p], gridAt(p)(row[p])];
      });
    });
    expect(outliers).toBeGreaterThan(0);
    expect(maxDifference(solve(methods, w, h, { ...plain, groupSize: 30 }).core.data, expected)).toBe(0);
  });

  it('is plain rounding under a diagonal H', () => {
    const diagonal = matrix(tabulate(24, 24, (i, j) => (i === j ? 1 + i : 0)));
    expect(solve('obq', weight, diagonal).grid).toEqual(
      solve('rtn', weight, gram, { options: { clipping: true } }).grid,
    );
  });

  it('sums its losses to the measured error', () => {
    const { core, notes } = solve('obq', weight, gram);
    expect(notes.dampedLoss / totalLoss(toRows(gram), weight, core)).toBeCloseTo(1, 4);
  });
});

describe('the budget programme', () => {
  const choice = (cost) => fc.record({ cost, error: fc.integer({ min: -20, max: 1000 }) });
  const table = (cost) =>
    fc.array(fc.array(choice(cost), { minLength: 3, maxLength: 3 }), { minLength: 4, maxLength: 4 });
  const total = (layers, chosen, key) => sum(chosen.map((level, layer) => layers[layer][level][key]));
  const everyWay = range(81).map((way) => range(4).map((layer) => Math.floor(way / 3 ** layer) % 3));

  it('equals enumeration', () => {
    const property = fc.property(table(fc.nat(9)), fc.nat(30), (layers, budget) => {
      const fitting = everyWay.filter((way) => total(layers, way, 'cost') <= budget);
      const chosen = chooseLevels(layers, budget);
      if (fitting.length === 0) return void expect(chosen).toBeUndefined();
      expect(fitting).toContainEqual(chosen);
      expect(total(layers, chosen, 'error')).toBe(Math.min(...fitting.map((way) => total(layers, way, 'error'))));
    });
    fc.assert(property, { numRuns: 100 });
  });

  it('stays within the budget however coarse its buckets are', () => {
    fc.assert(
      fc.property(table(fc.nat(1e6)), fc.nat(80), (layers, way) => {
        const budget = total(layers, everyWay[way], 'cost');
        expect(total(layers, chooseLevels(layers, budget, 3), 'cost')).toBeLessThanOrEqual(budget);
      }),
    );
  });

  it("has the paper's levels", () => {
    expect([sparsityLevels().length, sparsityLevels(0.95).length]).toEqual([45, 30]);
    expect(maxDifference(sparsityLevels(0.25), [0, 0.1, 0.19, 0.25])).toBeLessThan(1e-12);
  });
});
