import { describe, expect, it } from 'vitest';
import { gramOf } from '../../src/linalg/dense';
import { columnMagnitudes, scaleColumnsInPlace, subtract } from '../../src/linalg/elementwise';
import { decodeGrid, quantize } from '../../src/methods/grid';
import { capErrors, slimCap, slimQuantize } from '../../src/methods/slim-quant';
import { energy } from '../../src/methods/statistics';
import { offMask, squares, tailEnergy } from '../support/exact';
import { correlatedInputs, gaussian, matrix, maxDifference, solve, toRows, unstructured } from '../support/layers';
import { minus, sum } from '../support/plain';

const weight = gaussian(20, 32, 1);
const inputs = correlatedInputs(100, 32, 2);

const run = (options, spec, x = inputs) =>
  solve('slim', weight, gramOf(x), { rank: 3, ...spec, options }, { statistics: { magnitudes: columnMagnitudes(x) } });

function shifted(sizes) {
  const least = Math.min(...sizes.filter((size) => size > 0));
  return [...sizes].map((size) => size + least);
}

const weighed = (approximation, x) =>
  minus(toRows(weight), toRows(approximation)).map((row) => row.map((value, j) => value * x[j]));

describe('slim', () => {
  const saliency = shifted(columnMagnitudes(inputs));
  const norms = shifted(toRows(gramOf(inputs)).map((row, j) => row[j])).map(Math.sqrt);

  it('leaves the tail of the weighted spectrum, where Wanda-SVD leaves that of the plain one', () => {
    const [found, plain] = [true, false].map((flag) => run({ variant: 'paper', saliency: flag }));
    expect(squares(weighed(found.dense, saliency)) / tailEnergy(weighed(found.core, saliency), 3)).toBeCloseTo(1, 5);
    expect(plain.mask).toEqual(found.mask);
    expect(squares(weighed(plain.dense, saliency))).toBeGreaterThan(squares(weighed(found.dense, saliency)));
    expect(energy(subtract(weight, plain.dense))).toBeLessThan(energy(subtract(weight, found.dense)));
  });

  it('restores the weights at full rank', () => {
    expect(maxDifference(run({ variant: 'paper' }, { rank: 20 }).dense.data, weight.data)).toBeLessThan(1e-5);
  });

  it('finds the best cap for a million normal weights', () => {
    const normal = gaussian(1000, 1000, 3);
    const meanError = ({ core }) => energy(subtract(normal, core)) / 1e6;
    const cap = slimCap(normal, 4);
    expect(cap).toBeCloseTo(2.5, 1);
    expect(meanError(slimQuantize(normal, 4))).toBeCloseTo(0.012, 3);
    expect(meanError(quantize(normal, { bits: 4, tile: { rows: 1000, cols: 1000 }, fit: 'absmax' }))).toBeGreaterThan(
      0.035,
    );
    const { caps, errorAt } = capErrors(normal, 4);
    expect(errorAt(caps.indexOf(cap))).toBeLessThan(1.01 * Math.min(...caps.map((_, bin) => errorAt(bin))));
  });

  it('searches up to the last bin when nothing should be clipped', () => {
    const even = { rows: 1, cols: 520_000, data: new Float32Array(520_000).map((_, i) => i / 520_000) };
    expect(slimCap(even, 8)).toBeGreaterThan(0.99);
    expect(slimQuantize(matrix([[0, 0]]), 4).core.data.filter(Boolean)).toHaveLength(0);
  });

  it.each(['code', 'paper'])('puts the %s layer on one grid, with zeros off the mask', (variant) => {
    const found = run({ variant });
    expect(found.grid.scales.data).toHaveLength(1);
    const codes = found.core.data.map((value) => value / found.grid.scales.data[0]);
    expect(codes.every((code) => Number.isInteger(code) && code >= -8 && code <= 7)).toBe(true);
    expect(maxDifference(decodeGrid(found.grid, weight).data, found.core.data)).toBe(0);
    expect(offMask(found)).toEqual([]);
    expect(sum(found.mask.kept)).toBe(320);
  });

  it("refits the sparse part in the code's layer", () => {
    const { dense, mask } = run({ quantizer: 'none' });
    const residual = weighed(dense, norms);
    expect(
      Math.max(
        ...residual
          .flat()
          .filter((_, i) => mask.kept[i])
          .map(Math.abs),
      ),
    ).toBeLessThan(1e-4);
    const pruned = { ...weight, data: weight.data.map((value, i) => value * mask.kept[i]) };
    expect(squares(residual)).toBeLessThan(0.95 * tailEnergy(weighed(pruned, norms), 3));
  });

  it('still weighs the other inputs when one is dead', () => {
    const x = scaleColumnsInPlace(
      correlatedInputs(100, 32, 2),
      Array.from({ length: 32 }, (_, j) => Number(j !== 4)),
    );
    const sizes = shifted(columnMagnitudes(x));
    const found = run({ variant: 'paper' }, {}, x);
    expect(squares(weighed(found.dense, sizes)) / tailEnergy(weighed(found.core, sizes), 3)).toBeCloseTo(1, 5);
    expect(run({}, {}, x).error).toBeLessThan(run({ saliency: false }, {}, x).error);
  });

  it('quantizes in groups, and the factors in ragged tiles', () => {
    const { grid, lowRank, mask } = run(
      { quantizer: 'absmax', adapterBits: 4 },
      { groupSize: 8, pattern: unstructured(0) },
    );
    expect([grid, lowRank.leftGrid, lowRank.rightGrid].map(({ scales }) => [scales.rows, scales.cols])).toEqual([
      [20, 4],
      [2, 1],
      [1, 2],
    ]);
    expect(decodeGrid(lowRank.rightGrid, lowRank.right)).toEqual(lowRank.right);
    expect(sum(mask.kept)).toBe(640);
    expect(() => run({}, { groupSize: 8 })).toThrow('needs quantizer=absmax');
  });

  it("takes a tenth of the shorter side as its rank, and says when the paper's statistics are missing", () => {
    expect(run({}, { rank: undefined }).lowRank.right.rows).toBe(2);
    expect(() => solve('slim', weight, gramOf(inputs), { options: { variant: 'paper' } })).toThrow('mean |x|');
  });
});
