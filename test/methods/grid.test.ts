import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { decodeGrid, encodeOnGrid, quantize } from '../../src/methods/grid';
import { gaussian, matrix, maxDifference, solve, toRows } from '../support/layers';
import { sum } from '../support/plain';
import { plainGrid, range, toHalf } from './second-order-plain';

const rtn = (weight, spec) => solve('rtn', weight, undefined, spec);

describe('grids', () => {
  it('equal the plain formulas on tiles of any shape, and decode to their values', () => {
    const size = fc.integer({ min: 1, max: 40 });
    const bits = fc.integer({ min: 2, max: 8 });
    fc.assert(
      fc.property(size, size, size, size, bits, fc.boolean(), (rows, cols, down, across, bits, symmetric) => {
        const values = gaussian(rows, cols, rows + cols);
        const tile = { rows: down, cols: across };
        const { core, grid } = quantize(values, { bits, tile, fit: symmetric ? 'symmetric' : 'asymmetric' });
        const table = toRows(values);
        for (const [i, row] of table.entries()) {
          const [top, j] = [i - (i % down), (7 * i) % cols];
          const left = j - (j % across);
          const inTile = table.slice(top, top + down).flatMap((other) => other.slice(left, left + across));
          expect(core.data[i * cols + j]).toBeCloseTo(plainGrid(inTile, bits, { symmetric })(row[j]), 6);
        }
        expect(decodeGrid(grid, values)).toEqual(core);
        expect(encodeOnGrid(values, grid)).toEqual(grid);
      }),
    );
  });

  it('round halves to even', () => {
    expect([...rtn(matrix([[0.5, 1.5, 2.5, 3.5, 7]]), { bits: 3 }).core.data]).toEqual([0, 2, 2, 4, 7]);
  });

  it('do not clip a symmetric row without negative weights', () => {
    expect([...rtn(matrix([[1, 3, 3.5]]), { bits: 3, options: { symmetric: true } }).core.data]).toEqual([1, 3, 3]);
  });

  it('have three levels if ternary', () => {
    const { core, grid } = rtn(matrix([[-4, -2.1, -2, 1.9, 2.1, 3]]), { options: { grid: 'ternary' } });
    expect([[...core.data], grid.bits]).toEqual([[-4, -4, 0, 0, 4, 4], 2]);
  });

  it('take the clipping with the least sum of |error|^2.4', () => {
    const weight = gaussian(6, 75, 1);
    const misfit = (row, rounded) => sum(row.map((x, j) => Math.abs(rounded[j] - x) ** 2.4));
    const clipped = toRows(rtn(weight, { bits: 3, options: { clipping: true } }).core);
    for (const [i, row] of toRows(weight).entries()) {
      const misfits = range(80).map((step) => misfit(row, row.map(plainGrid(row, 3, { shrink: 1 - step / 100 }))));
      expect(misfit(row, clipped[i]) / Math.min(...misfits)).toBeCloseTo(1, 5);
    }
  });

  it.each(['minmax', 'ternary', 'q4_0', 'q4_1', 'q8_0'])('%s copes with zero, tiny and huge groups', (grid) => {
    const run = (deviation) => rtn(gaussian(2, 32, 2, deviation), { options: { grid } });
    expect(run(0).core.data.every((value) => value === 0)).toBe(true);
    expect(run(1e-9).grid.scales.data.every((scale) => Math.abs(scale) === 2 ** -24)).toBe(true);
    expect(run(1e-5).error).toBeLessThan(1.5 * run(1).error + 1e-5);
    expect(run(1).warnings).toEqual([]);
    expect(run(1e9).warnings).toEqual([expect.stringContaining('too large')]);
  });
});

describe('the grids of GGUF types', () => {
  const weight = gaussian(3, 64, 3);
  const blocks = toRows({ rows: 6, cols: 32, data: weight.data });
  const largest = (block) => block.reduce((best, x) => (Math.abs(x) > Math.abs(best) ? x : best));

  it.each([
    ['q4_0', 4, (block) => largest(block) / -8],
    ['q4_1', 4, (block) => (Math.max(...block) - Math.min(...block)) / 15],
    ['q8_0', 8, (block) => Math.abs(largest(block)) / 127],
  ])("%s has llama.cpp's scales, in rtn and in gptq", (name, bits, scaleOf) => {
    const gram = matrix(range(64).map((i) => range(64).map((j) => 0.5 ** Math.abs(i - j) * (1 + i) * (1 + j))));
    const gptq = solve('gptq', weight, gram, { options: { grid: name, activationOrder: true } });
    for (const { grid, core } of [rtn(weight, { options: { grid: name } }), gptq]) {
      expect(grid).toMatchObject({ bits, tile: { rows: 1, cols: 32 } });
      expect([grid.zeroPoints, grid.columnGroups]).toEqual([undefined, undefined]);
      expect([...grid.scales.data]).toEqual(blocks.map((block) => toHalf(scaleOf(block))));
      const minima = Float32Array.from(blocks, (block) => toHalf(Math.min(...block)));
      expect(grid.offsets).toEqual(name === 'q4_1' ? minima : undefined);
      const values = [...grid.codes].map((code, at) => {
        const scale = grid.scales.data[at >> 5];
        return grid.offsets ? scale * code + grid.offsets[at >> 5] : scale * (code - 2 ** (bits - 1));
      });
      expect(maxDifference(core.data, values)).toBeLessThan(1e-6);
    }
  });

  it.each([
    [{ bits: 3 }, 64, 'has 4 bits, not 3'],
    [{ groupSize: 16 }, 64, 'has groups of 32, not 16'],
    [{}, 48, 'does not divide the width 48'],
  ])('refuse %j on a width of %i', (spec, cols, message) => {
    expect(() => rtn(gaussian(2, cols, 4), { ...spec, options: { grid: 'q4_0' } })).toThrow(message);
  });
});
