import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { gramOf } from '../../src/linalg/dense';
import { maskInPlace } from '../../src/linalg/elementwise';
import { copyOf } from '../../src/linalg/matrix';
import { decodeGrid } from '../../src/methods/grid';
import { obsDiagonal, sparseGptFactor } from '../../src/methods/sparsegpt';
import { Statistics } from '../../src/methods/statistics';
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
import { tabulate } from '../support/plain';
import { damped, fitAround, lossOf, plainGrid, plainSweep, range, smallest, totalLoss } from './second-order-plain';

const FLOAT32_TOLERANCE = 1e-4;

function plainSparseGpt(weight, gram, pattern, blockSize, round = (_, x) => x) {
  const { rows, cols } = weight;
  const marked = new Set();
  const mark = (cells, count, score) => {
    for (const at of smallest(
      cells.map(([i, k]) => score(i, k)),
      count,
    ))
      marked.add(String(cells[at]));
  };
  const enter = (_, j, score) => {
    if (pattern.kind === 'n:m' && j % pattern.of === 0) {
      for (const i of range(rows))
        mark(
          range(pattern.of, j).map((k) => [i, k]),
          pattern.of - pattern.keep,
          score,
        );
    } else if (pattern.kind === 'unstructured' && j % blockSize === 0) {
      const end = Math.min(cols, j + blockSize);
      const cells = range(rows).flatMap((i) => range(end - j, j).map((k) => [i, k]));
      mark(cells, Math.floor(pattern.sparsity * rows * end) - marked.size, score);
    }
  };
  return plainSweep(
    weight,
    damped(gram),
    (w, i, j) => round(i, marked.has(String([i, j])) ? 0 : w[i][j]),
    enter,
  ).flat();
}

const [weight, gram] = [gaussian(9, 24, 1), correlatedGram(24, 2)];

describe('sparsegpt', () => {
  it('equals a fresh inversion at every column, for any shape, pattern and block size', () => {
    const patterns = fc.constantFrom(unstructured(0.5), unstructured(0.75), nm(2, 4), nm(1, 3), nm(3, 5), nm(7, 20));
    const sizes = [fc.integer({ min: 1, max: 70 }), fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 24 })];
    fc.assert(
      fc.property(patterns, ...sizes, fc.nat(), (pattern, rows, width, blockSize, seed) => {
        const cols = Math.ceil(width / (pattern.of ?? 1)) * (pattern.of ?? 1);
        const [w, h] = [gaussian(rows, cols, seed), correlatedGram(cols, seed + 1)];
        const { core, mask } = solve('sparsegpt', w, h, { pattern, options: { blockSize } });
        const expected = plainSparseGpt(w, h, pattern, blockSize);
        expect([...mask.kept]).toEqual(expected.map((value) => Number(value !== 0)));
        expect(maskInPlace(copyOf(core), mask.kept)).toEqual(core);
        expect(maxDifference(core.data, expected)).toBeLessThan(FLOAT32_TOLERANCE);
      }),
    );
  });

  it.each([{}, { pattern: nm(2, 4) }, { bits: 3 }])('sums its column losses to the damped error with %j', (spec) => {
    const { core, notes } = solve('sparsegpt', weight, gram, { ...spec, options: { blockSize: 8 } });
    expect(notes.dampedLoss / totalLoss(damped(gram), weight, core)).toBeCloseTo(1, 5);
  });

  it('gives one N:M result at any block size, also where M does not divide it', () => {
    const [wide, wideGram] = [gaussian(5, 300, 3), correlatedGram(300, 4)];
    const run = (blockSize) => solve('sparsegpt', wide, wideGram, { pattern: nm(2, 6), options: { blockSize } });
    for (const blockSize of [1, 128]) {
      expect(run(blockSize).mask).toEqual(run(300).mask);
      expect(maxDifference(run(blockSize).core.data, run(300).core.data)).toBeLessThan(FLOAT32_TOLERANCE);
    }
  });

  it('updates nothing under a diagonal H', () => {
    const { core, mask } = solve('sparsegpt', weight, matrix(tabulate(24, 24, (i, j) => (i === j ? 1 + i : 0))));
    expect(core).toEqual(maskInPlace(copyOf(weight), mask.kept));
  });

  it.each([false, true])('quantizes jointly on the grid of the dense row (symmetric: %s)', (symmetric) => {
    const spec = { pattern: nm(2, 4), bits: 4, options: { symmetric } };
    const { core, mask, grid } = solve('sparsegpt', weight, gram, spec);
    const grids = toRows(weight).map((row) => plainGrid(row, 4, { symmetric }));
    expect(
      maxDifference(
        core.data,
        plainSparseGpt(weight, gram, nm(2, 4), 128, (i, x) => grids[i](x)),
      ),
    ).toBe(0);
    expect(decodeGrid(grid, core)).toEqual(core);
    expect(maskInPlace(copyOf(core), mask.kept)).toEqual(core);
  });

  it('refuses groups without a bit width', () => {
    expect(() => solve('sparsegpt', weight, gram, { groupSize: 8 })).toThrow('needs a bit width');
  });

  it('removes the weights of a dead input first', () => {
    const x = correlatedInputs(100, 24, 5);
    for (let t = 0; t < 100; t++) x.data[24 * t + 6] = 0;
    const { mask } = solve('sparsegpt', weight, gramOf(x), { pattern: nm(3, 4) });
    expect(range(9).map((i) => mask.kept[24 * i + 6])).toEqual(Array(9).fill(0));
  });

  it('raises the damping of a singular H, and says so', () => {
    const { warnings, error } = solve('sparsegpt', weight, gramOf(gaussian(10, 24, 6)), { options: { damping: 0 } });
    expect(warnings).toEqual([expect.stringContaining('raised from 0 to 0.0001')]);
    expect(error).toBeLessThan(0.1);
  });

  it('factors in float64 where float32 would lose a pivot', () => {
    // The first pivot is 3e-6 of its diagonal entry, so float32 would get it wrong by about 1%.
    const h = matrix([
      [1, Math.sqrt(3 * (1 - 3e-6))],
      [Math.sqrt(3 * (1 - 3e-6)), 3],
    ]);
    const options = { damping: 0, dampingMode: 'mean' };
    const { pivots } = sparseGptFactor(new Statistics({ gram: h }), nm(1, 2), options, silentMonitor);
    expect(pivots[0] ** 2 / (1 - h.data[1] ** 2 / 3)).toBeCloseTo(1, 5);
  });

  it('factors once for the layers on one input', () => {
    const statistics = new Statistics({ gram });
    const factor = (pattern) =>
      sparseGptFactor(statistics, pattern, { damping: 0.01, dampingMode: 'mean' }, silentMonitor);
    expect(factor(nm(2, 4))).toBe(factor(unstructured(0.5)));
  });
});

it('the OBS score is the loss of removing one weight and refitting the rest', () => {
  const [h, [row]] = [damped(gram), toRows(weight)];
  const diagonal = obsDiagonal(new Statistics({ gram }));
  const scores = { ...weight, data: weight.data.map((w, k) => w * w * diagonal[k % weight.cols]) };
  for (const j of range(24))
    expect(scores.data[j] / lossOf(h, row, fitAround(h, row, new Map([[j, 0]])))).toBeCloseTo(1, 4);
});
