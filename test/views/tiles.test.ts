import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { InputError } from '../../src/base/errors';
import { signedPlane } from '../../src/engine/views/plane';
import { Recent } from '../../src/engine/views/recent';
import { surveyOf } from '../../src/engine/views/survey';
import { copyOf, zeros } from '../../src/linalg/matrix';
import { addMarginals, addToBins, reduceExtreme, reduceMean } from '../../src/linalg/tiles';
import { gaussian, matrix, maxDifference, toRows } from '../support/layers';
import { flip, sum } from '../support/plain';
import { extreme, plainCells, scratchViews } from './support';

const { views, layer, drawn } = scratchViews();
const size = (max) => fc.integer({ min: 1, max });

describe('kernels', () => {
  test('reduce blocks as plain loops do, also at ragged edges', () => {
    fc.assert(
      fc.property(size(40), size(70), size(9), size(20), fc.nat(), (rows, cols, height, width, seed) => {
        const [values, weights] = [gaussian(rows, cols, seed), gaussian(rows, cols, seed + 1)];
        const [table, block] = [toRows(values), { rows: height, cols: width }];
        const cells = zeros(Math.ceil(rows / height), Math.ceil(cols / width));
        reduceExtreme(cells, values, block);
        expect(toRows(cells)).toEqual(plainCells(table, height, width, extreme));
        for (const given of [undefined, weights]) {
          const weight = ([, row, col]) => (given ? given.data[row * cols + col] ** 2 : 1);
          const mean = (entries) => sum(entries.map((entry) => entry[0] * weight(entry))) / sum(entries.map(weight));
          reduceMean(cells, values, block, given);
          expect(maxDifference(cells.data, plainCells(table, height, width, mean).flat())).toBeLessThan(1e-6);
        }
      }),
    );
  });

  test('sum rows and columns as plain loops do', () => {
    fc.assert(
      fc.property(size(20), size(70), fc.boolean(), fc.nat(), (rows, cols, squared, seed) => {
        const values = gaussian(rows, cols, seed);
        const [rowSums, colSums] = [new Float64Array(rows), new Float64Array(cols)];
        addMarginals(rowSums, colSums, values, squared);
        const total = (line) => sum(line.map((value) => Math.abs(value) ** (squared ? 2 : 1)));
        expect(maxDifference(rowSums, toRows(values).map(total))).toBeLessThan(1e-10);
        expect(maxDifference(colSums, flip(toRows(values)).map(total))).toBeLessThan(1e-10);
      }),
    );
  });

  test('a block whose weights are all zero gets its plain mean', () => {
    const cells = zeros(1, 1);
    reduceMean(cells, matrix([[1, 0, 0, 0]]), { rows: 1, cols: 4 }, zeros(1, 4));
    expect(cells.data[0]).toBe(0.25);
  });

  test('bins take both ends of the range, and leave out zeros, NaN and what lies outside', () => {
    const counts = new Float64Array(4);
    expect(addToBins(counts, matrix([[-2, -0.5, 0, -0, 0.5, 0.9, 2, 2.5, -3, Number.NaN]]), 2)).toBe(2);
    expect([...counts]).toEqual([1, 1, 2, 1]);
  });

  test('refuse cells of the wrong shape', () => {
    expect(() => reduceExtreme(zeros(1, 1), zeros(3, 3), { rows: 2, cols: 2 })).toThrow(/wrong shape/);
  });
});

describe('tiles', () => {
  test.each([
    [2051, 131],
    [67, 4099],
  ])('of a %i x %i matrix match plain loops above and below the overview', async (rows, cols) => {
    const weight = gaussian(rows, cols, 1);
    const [ref, table] = [layer(weight), toRows(weight)];
    for (const [rowLevel, colLevel] of [
      [0, 0],
      [1, 2],
      [2, 3],
      [5, 4],
      [13, 13],
    ]) {
      const expected = plainCells(table, 2 ** rowLevel, 2 ** colLevel, extreme);
      const actual = await drawn(ref, 'dense', rowLevel, colLevel);
      expect(actual.length).toBe(expected.length);
      expect(maxDifference(actual.flat(), expected.flat())).toBe(0);
    }
  });

  test('keep one changed weight at every level, and name it as the worst', async () => {
    const weight = gaussian(300, 520, 2);
    const core = copyOf(weight);
    core.data[271 * 520 + 333] -= 0.001;
    const ref = layer(weight, { result: { core } });
    for (const level of [0, 3, 7]) {
      const cells = await drawn(ref, 'change', level, level);
      expect(cells.flat().filter((cell) => cell !== 0)).toEqual([cells[271 >> level][333 >> level]]);
      const { quantiles } = await views.tile({
        source: { ...ref, field: 'change' },
        rowLevel: level,
        colLevel: level,
        row: 0,
        col: 0,
      });
      expect(quantiles[500]).toBeCloseTo(0.001, 5);
    }
    expect((await views.survey({ source: { ...ref, field: 'change' } })).peaks).toEqual([{ row: 271, col: 333 }]);
  });

  test('carry the quantiles of their level', async () => {
    const ref = layer(gaussian(100, 120, 3));
    const { cells, quantiles } = await views.tile({
      source: { ...ref, field: 'dense' },
      rowLevel: 1,
      colLevel: 1,
      row: 0,
      col: 0,
    });
    const sorted = cells.map(Math.abs).sort();
    expect([0, 250, 500, 1000].map((k) => quantiles[k])).toEqual([0, 750, 1500, 2999].map((k) => sorted[k]));
  });

  test('follow a file that is written anew', async () => {
    const ref = layer(
      matrix([
        [1, 2],
        [3, 4],
      ]),
    );
    expect(await drawn(ref, 'dense', 1, 1)).toEqual([[4]]);
    layer(
      matrix([
        [1, 2, -9],
        [3, 4, 0],
      ]),
      { model: ref.model },
    );
    expect(await drawn(ref, 'dense', 1, 1)).toEqual([[4, -9]]);
  });

  test('that do not exist are refused', async () => {
    const source = { ...layer(gaussian(4, 4, 4)), field: 'dense' };
    const address = { rowLevel: 0, colLevel: 0, row: 0, col: 0 };
    for (const wrong of [{ row: 1 }, { col: -1 }, { rowLevel: 0.5 }, { colLevel: 99 }]) {
      await expect(views.tile({ source, ...address, ...wrong })).rejects.toThrow(/no such tile/);
    }
    await expect(views.probe({ sources: [source], row: 0, col: 4 })).rejects.toThrow(InputError);
    await expect(views.survey({ source: { ...source, field: 'constructor' } })).rejects.toThrow(/no view/);
    await expect(views.survey({ source: { ...source, field: 'mask' } })).rejects.toThrow(/not compressed/);
    await expect(views.survey({ source: { ...source, field: 'wanda' } })).rejects.toThrow(/not calibrated/);
  });
});

describe('a survey', () => {
  test('gives root mean squares, and peaks with NaN first', async () => {
    const ref = layer(
      matrix([
        [3, -4],
        [0, 0],
        [1, Number.NaN],
        [-6, 0],
      ]),
    );
    const survey = await views.survey({ source: { ...ref, field: 'dense' } });
    expect(maxDifference(survey.rowMarginal, [12.5, 0, 0.5, 18].map(Math.sqrt))).toBeLessThan(1e-6);
    expect(maxDifference(survey.colMarginal, [11.5, 4].map(Math.sqrt))).toBeLessThan(1e-6);
    expect(survey.peaks).toEqual([
      { row: 2, col: 1 },
      { row: 3, col: 0 },
      { row: 0, col: 1 },
    ]);
    expect([...survey.peakValues]).toEqual([Number.NaN, -6, -4]);
    expect(survey.nonFinite).toBe(1);
    expect(await drawn(ref, 'dense', 1, 1)).toEqual([[-4], [Number.NaN]]);
  });

  test('reads a tall matrix in small bands and keeps a bounded overview', () => {
    const read = vi.fn((start, end) => zeros(end - start, 64));
    const { overview } = surveyOf(signedPlane({ rows: 128_000, cols: 64 }, read));
    expect(Math.max(...read.mock.calls.map(([start, end]) => end - start))).toBeLessThanOrEqual(4096);
    expect(overview.rows).toBe(1000);
  });
});

test('memory goes to what was used last', () => {
  const recent = new Recent(2500);
  const compute = vi.fn(() => ({ data: new Uint8Array(1000) }));
  const computed = (key) => {
    compute.mockClear();
    recent.get([key], compute);
    return compute.mock.calls.length;
  };
  expect([...'abacab'].map(computed)).toEqual([1, 1, 0, 1, 0, 1]);
});
