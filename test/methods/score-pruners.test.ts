import { describe, expect, it } from 'vitest';
import { scaleColumnsInPlace, scaleRowsInPlace } from '../../src/linalg/elementwise';
import { copyOf, diagonalOf } from '../../src/linalg/matrix';
import { nowagImportance, nowagNormalization } from '../../src/methods/nowag';
import { outlierShare, owlKeptPerGroup, owlSparsities } from '../../src/methods/owl';
import { correlatedGram, gaussian, matrix, maxDifference, nm, solve, toRows, unstructured } from '../support/layers';
import { sum } from '../support/plain';
import { range, smallest } from './second-order-plain';

const tiny = matrix([
  [1, 2],
  [3, 40],
]);
const identity = matrix([
  [1, 0],
  [0, 1],
]);
const [weight, gram] = [gaussian(8, 16, 1), correlatedGram(16, 2)];
const factors = range(16).map((j) => 2 ** ((j % 5) - 2));
const keptPerRow = ({ mask, core }) => toRows({ ...core, data: mask.kept }).map(sum);
const removed = ({ mask }) => range(mask.kept.length).filter((at) => !mask.kept[at]);

it.each([
  ['magnitude', [0, 0, 3, 40]],
  ['wanda', [0, 2, 0, 40]],
  ['nowag', [1, 0, 0, 40]],
])('%s keeps its own half of a small matrix', (id, expected) => {
  expect([...solve(id, tiny, identity).core.data]).toEqual(expected);
});

describe('magnitude', () => {
  it('removes an exact count, the lower index first among equals', () => {
    const ties = matrix([
      [1, -1, 1, 1, 1],
      [-1, 1, 0.5, 1, 1],
    ]);
    expect(removed(solve('magnitude', ties, undefined, { pattern: unstructured(0.39) }))).toEqual([0, 1, 7]);
  });

  it('ranks each row on request', () => {
    expect([...solve('magnitude', tiny, undefined, { options: { ranking: 'row' } }).core.data]).toEqual([0, 2, 0, 40]);
  });

  it('keeps N of each M', () => {
    const { core } = solve('magnitude', matrix([[1, -5, 2, 9, -8, 7]]), undefined, { pattern: nm(1, 3) });
    expect([...core.data]).toEqual([0, -5, 0, 9, 0, 0]);
  });
});

describe('wanda', () => {
  it('leaves the same count in every row', () => {
    expect(keptPerRow(solve('wanda', weight, gram, { pattern: unstructured(0.7) }))).toEqual(Array(8).fill(5));
  });

  it('ignores a rescaling of the inputs that the weights undo', () => {
    const scaledGram = scaleRowsInPlace(scaleColumnsInPlace(copyOf(gram), factors), factors);
    const scaledWeight = scaleColumnsInPlace(
      copyOf(weight),
      factors.map((factor) => 1 / factor),
    );
    expect(solve('wanda', scaledWeight, scaledGram).mask).toEqual(solve('wanda', weight, gram).mask);
  });

  it('can take the same share of score from each row instead', () => {
    const [wide, wideGram] = [gaussian(60, 50, 3), correlatedGram(50, 4)];
    const result = solve('wanda', wide, wideGram, { options: { equalScoreShare: true } });
    expect(Math.abs(removed(result).length / 3000 - 0.5)).toBeLessThan(0.003);
    expect(new Set(keptPerRow(result)).size).toBeGreaterThan(2);
    const norms = diagonalOf(wideGram).map(Math.sqrt);
    const shares = toRows(wide).map((row, i) => {
      const scores = row.map((value, j) => Math.abs(value) * norms[j]);
      const lost = sum(scores.filter((_, j) => !result.mask.kept[50 * i + j]));
      const next = Math.min(...scores.filter((_, j) => result.mask.kept[50 * i + j]));
      return [lost / sum(scores), (lost + next) / sum(scores)];
    });
    expect(Math.max(...shares.map(([lost]) => lost))).toBeLessThan(Math.min(...shares.map(([, more]) => more)));
    expect(() => solve('wanda', weight, gram, { pattern: nm(2, 4), options: { equalScoreShare: true } })).toThrow(
      'N:M',
    );
  });
});

describe('nowag', () => {
  it('normalises the columns before the rows', () => {
    const scores = nowagImportance(tiny, diagonalOf(identity));
    expect(maxDifference(scores.data, [0.9756, 0.0243, 0.4743, 0.5257])).toBeLessThan(1e-4);
    const { normalized, rowNorms, columnNorms } = nowagNormalization(weight);
    const restored = scaleRowsInPlace(scaleColumnsInPlace(normalized, columnNorms), rowNorms);
    expect(maxDifference(restored.data, weight.data)).toBeLessThan(1e-5);
  });

  it('matches a full sort, with unequal rows', () => {
    const result = solve('nowag', weight, gram);
    const sorted = smallest(nowagImportance(weight, diagonalOf(gram)).data, 64);
    expect(removed(result)).toEqual(sorted.sort((a, b) => a - b));
    expect(new Set(keptPerRow(result)).size).toBeGreaterThan(1);
  });

  it('ignores a rescaling of the columns alone', () => {
    const scaled = scaleColumnsInPlace(copyOf(weight), factors);
    expect(solve('nowag', scaled, gram).mask).toEqual(solve('nowag', weight, gram).mask);
  });
});

describe('OWL', () => {
  const shares = [0.01, 0.02, 0.05];

  it("pools a block's scores before it counts outliers", () => {
    // The scores are 1, 1, 1, 1, 1, 1, 9 and 25, with a mean of 5.
    const layers = [
      {
        weight: matrix([
          [1, -1],
          [1, 1],
        ]),
        diagonal: Float64Array.of(1, 1),
      },
      { weight: matrix([[1, 1, 3, -5]]), diagonal: Float64Array.of(1, 1, 9, 25) },
    ];
    expect([1, 2, 5].map((multiple) => outlierShare(layers, (layer) => layer, multiple))).toEqual([2 / 8, 1 / 8, 0]);
  });

  it('prunes less where there are more outliers', () => {
    expect(maxDifference(owlSparsities(shares, 0.7), [0.7667, 0.7267, 0.6067])).toBeLessThan(1e-4);
  });

  it('is uniform without a spread or without a difference', () => {
    expect(owlSparsities(shares, 0.7, { lambda: 0 })).toEqual([0.7, 0.7, 0.7]);
    expect(owlSparsities([0.1, 0.1, 0.1], 0.7)).toEqual([0.7, 0.7, 0.7]);
  });

  it.each([0, 0.03, 0.5, 0.98])('meets a budget of %f on unequal blocks, within range', (sparsity) => {
    const sizes = [1, 5, 2];
    const sparsities = owlSparsities(shares, sparsity, { sizes });
    expect(sum(sparsities.map((value, block) => value * sizes[block])) / 8).toBeCloseTo(sparsity, 12);
    expect(sparsities.every((value) => value >= 0 && value < 1)).toBe(true);
  });

  it('mixes N:M', () => {
    expect(owlKeptPerGroup(shares, nm(3, 8))).toEqual([2, 3, 4]);
    expect(owlKeptPerGroup(shares, nm(2, 4), { lambda: 9 })).toEqual([1, 1, 4]);
  });
});
