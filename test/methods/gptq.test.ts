import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { maskInPlace } from '../../src/linalg/elementwise';
import { emptyLevels } from '../../src/linalg/levels';
import { copyOf, diagonalOf, rowsOf, submatrix } from '../../src/linalg/matrix';
import { resolveChain, runChain } from '../../src/methods/chain';
import { decodeGrid } from '../../src/methods/grid';
import { denseOf } from '../../src/methods/result';
import { layerError, Statistics } from '../../src/methods/statistics';
import { sweep } from '../../src/methods/sweep';
import { sweepFactor } from '../../src/methods/sweep-factor';
import { correlatedGram, gaussian, matrix, maxDifference, nm, solve, toRows } from '../support/layers';
import { blockDiagonal, flip, tabulate, times } from '../support/plain';
import { damped, fitAround, plainGrid, plainSweep, range, totalLoss } from './second-order-plain';

const [weight, gram] = [gaussian(12, 24, 1), correlatedGram(24, 2)];

function plainGptq(target, h, bits, groupSize, kept?) {
  const grids = [];
  const masked = (w, i, j) => (kept?.[i * target.cols + j] === 0 ? 0 : w[i][j]);
  return plainSweep(target, damped(h), (w, i, j) => {
    if (j % groupSize === 0)
      grids[i] = plainGrid(
        range(groupSize, j).map((k) => masked(w, i, k)),
        bits,
      );
    return grids[i](masked(w, i, j));
  }).flat();
}

/** The kernels alone, in blocks of `width`, on a grid of the integers −4 to 3 unless groups are refitted. */
function sweepCodes(target, h, { width, refit = 0, damping = 0.01 }) {
  const factor = sweepFactor(new Statistics({ gram: h }), { damping, dampingMode: 'mean' }, { width }, silentMonitor);
  const { table, groups } = emptyLevels(target, { rows: 1, cols: refit || target.cols });
  table.data.set(table.data.map((_, at) => [1, 4, 0][at % 3]));
  const rule = { fit: 'asymmetric', codes: { lowest: 0, highest: 7 }, clipping: false };
  const rounding = { codes: new Uint8Array(target.data.length), levels: table, groups, rule, refit };
  return { ...sweep(target, factor, { rounding }, silentMonitor), codes: [...rounding.codes] };
}

/** Runs one method on a result that is given. */
function runOn(previous, id, spec = {}, target = denseOf(previous)) {
  const layer = { rows: 12, cols: 24, inputSize: 1, inputKind: 'neuron' };
  const problem = { layer, weight: target, previous, statistics: new Statistics({ gram }) };
  return runChain(resolveChain({ methods: [id], ...spec }), problem, silentMonitor).result;
}

describe('gptq', () => {
  it('equals refitting the open columns by a direct solve after each one', () => {
    const [w, h] = [gaussian(5, 8, 3), correlatedGram(8, 4)];
    const expected = toRows(w).flatMap((row) => {
      const [round, fixed] = [plainGrid(row, 3), new Map()];
      for (const j of range(8)) fixed.set(j, round(fitAround(damped(h), row, fixed)[j]));
      return [...fixed.values()];
    });
    expect(maxDifference(solve('gptq', w, h, { bits: 3 }).core.data, expected)).toBe(0);
  });

  it('fits each group to the updated weights, for any shape', () => {
    const count = (max) => fc.integer({ min: 1, max });
    fc.assert(
      fc.property(count(40), count(4), count(9), fc.nat(), (rows, groups, size, seed) => {
        const groupSize = size + 2;
        const [w, h] = [gaussian(rows, groups * groupSize, seed), correlatedGram(groups * groupSize, seed + 1)];
        const actual = toRows(solve('gptq', w, h, { bits: 3, groupSize }).core);
        const expected = toRows({ ...w, data: Float64Array.from(plainGptq(w, h, 3, groupSize)) });
        // A scale that float32 puts on the other side of a float16 step changes the rest of its row.
        const differing = actual.filter((row, i) => maxDifference(row, expected[i]) > 0).length;
        expect(differing).toBeLessThanOrEqual(Math.floor(rows / 10));
      }),
    );
  });

  it('rounds one of two correlated weights up to make good the other', () => {
    const { codes, loss } = sweepCodes(
      matrix([[0.4, 0.4]]),
      matrix([
        [1, 0.9],
        [0.9, 1],
      ]),
      { width: 2, damping: 0 },
    );
    expect(codes).toEqual([4, 5]);
    expect(loss).toBeCloseTo(0.088, 6);
  });

  it.each([{}, { activationOrder: true }, { grid: 'q4_1' }])(
    'sums its losses to the damped error with %j',
    (options) => {
      const [w, h] = [gaussian(3, 288, 5), correlatedGram(288, 6)];
      const { core, notes } = solve('gptq', w, h, { groupSize: 32, options });
      expect(notes.dampedLoss / totalLoss(damped(h), w, core)).toBeCloseTo(1, 4);
    },
  );

  it('gives the same codes at any block width, and for a subset of the rows', () => {
    const codes = (width, refit) => sweepCodes(weight, gram, { width, refit }).codes;
    for (const width of [1, 3, 5]) expect(codes(width, 0)).toEqual(codes(24, 0));
    for (const width of [3, 9]) expect(codes(width, 3)).toEqual(codes(24, 3));
    expect(solve('gptq', rowsOf(weight, 4, 7), gram).core).toEqual(rowsOf(solve('gptq', weight, gram).core, 4, 7));
  });

  it('is rtn under a diagonal H, and ignores the scale of H', () => {
    const diagonal = matrix(tabulate(24, 24, (i, j) => (i === j ? 1 + i : 0)));
    expect(solve('gptq', weight, diagonal, { groupSize: 8 }).grid).toEqual(
      solve('rtn', weight, gram, { groupSize: 8 }).grid,
    );
    const scaled = { ...gram, data: gram.data.map((entry) => 1e6 * entry) };
    expect(solve('gptq', weight, scaled).grid).toEqual(solve('gptq', weight, gram).grid);
  });

  it('in activation order equals permuting, running and permuting back', () => {
    const sizes = diagonalOf(gram);
    const order = range(24).sort((a, b) => sizes[b] - sizes[a]);
    const { core, grid } = solve('gptq', weight, gram, { groupSize: 8, options: { activationOrder: true } });
    const permuted = solve('gptq', submatrix(weight, undefined, order), submatrix(gram, order, order), {
      groupSize: 8,
    });
    expect(submatrix(core, undefined, order)).toEqual(permuted.core);
    expect(order.map((j) => grid.columnGroups[j])).toEqual(range(24).map((place) => place >> 3));
    expect(decodeGrid(grid, core)).toEqual(core);
  });

  it('with static groups has the scales of rtn and needs no index', () => {
    const options = { activationOrder: true, staticGroups: true };
    const [{ grid, error }, rtn] = [
      solve('gptq', weight, gram, { groupSize: 8, options }),
      solve('rtn', weight, gram, { groupSize: 8 }),
    ];
    expect({ ...grid, codes: undefined }).toEqual({ ...rtn.grid, codes: undefined });
    expect(error).toBeLessThan(rtn.error);
  });

  it('passes on the error of a pruned weight too', () => {
    const pruned = solve('wanda', weight, gram);
    const { core } = solve('wanda,gptq', weight, gram, { groupSize: 8 });
    expect(maxDifference(core.data, plainGptq(pruned.core, gram, 4, 8, pruned.mask.kept))).toBe(0);
  });

  it('moves no error onto inputs that were removed whole', () => {
    const live = range(24).filter((j) => j % 3 > 0);
    const kept = Uint8Array.from(weight.data, (_, at) => Number(at % 3 > 0));
    const previous = {
      core: maskInPlace(copyOf(weight), kept),
      mask: { kept, layout: { kind: 'structured', size: 1 } },
    };
    const spec = { options: { damping: 0 } };
    const alone = solve('gptq', submatrix(weight, undefined, live), submatrix(gram, live, live), spec);
    expect(submatrix(runOn(previous, 'gptq', spec).core, undefined, live)).toEqual(alone.core);
  });
});

describe.each(['rtn', 'gptq', 'obq'])('%s after an earlier step', (id) => {
  const variants = [{}, { symmetric: true }, { grid: 'q4_0' }, { grid: 'ternary' }, { clipping: true }];

  it.each(id === 'gptq' ? [...variants, { activationOrder: true }] : variants)(
    'keeps pruned weights zero with %j',
    (options) => {
      const [w, h] = [gaussian(6, 64, 7), correlatedGram(64, 8)];
      const { core, mask, grid } = solve(`sparsegpt,${id}`, w, h, { pattern: nm(2, 4), groupSize: 32, options });
      expect(mask).toEqual(solve('sparsegpt', w, h, { pattern: nm(2, 4) }).mask);
      expect(maskInPlace(copyOf(core), mask.kept)).toEqual(core);
      expect(decodeGrid(grid, core)).toEqual(core);
    },
  );

  it('refuses a grid without a zero, before any work', () => {
    expect(() => solve(`wanda,${id}`, weight, undefined, { options: { grid: 'q4_1' } })).toThrow('no exact zero');
  });

  it('quantizes a wrapped core for its own input', () => {
    const blocks = (seed) => ({
      rows: 24,
      cols: 4,
      data: gaussian(24, 4, seed).data.map((x, at) => x + 3 * Number((at % 16) % 5 === 0)),
    });
    const wrappers = { left: rowsOf(blocks(9), 0, 12), right: blocks(10) };
    const right = blockDiagonal(wrappers.right);
    const result = runOn({ core: weight, wrappers }, id);
    expect(result.wrappers).toBe(wrappers);
    expect(result.core).toEqual(solve(id, weight, matrix(times(right, toRows(gram), flip(right)))).core);
  });

  it('keeps low-rank factors', () => {
    const lowRank = { left: gaussian(12, 2, 11), right: gaussian(2, 24, 12) };
    const result = runOn({ core: weight, lowRank }, id);
    expect(result.lowRank).toBe(lowRank);
    expect(result.core).toEqual(solve(id, weight, gram).core);
  });
});

it.each(['gptq', 'obq'])('%s with target=dense moves an earlier core toward the aim', (id) => {
  const { core, mask } = solve('wanda', weight, gram);
  const errorWith = (target) =>
    layerError(weight, runOn({ core, mask }, id, { bits: 8, options: { target } }, weight).core, gram);
  expect(errorWith('dense')).toBeLessThan(0.8 * errorWith('local'));
});
