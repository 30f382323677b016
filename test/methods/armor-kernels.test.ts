import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { fromTiles, gradientsFor, residualInto, sweep } from '../../src/linalg/armor';
import { multiply } from '../../src/linalg/dense';
import { maskInPlace, scaleColumnsInPlace } from '../../src/linalg/elementwise';
import { copyOf, zerosLike } from '../../src/linalg/matrix';
import { tiled, unwrapped } from '../../src/methods/armor-descent';
import { maskFromScores } from '../../src/methods/pattern';
import { correlatedGram, gaussian, matrix, maxDifference, nm, toRows } from '../support/layers';
import { blockDiagonal, flip, minus, sum, times } from '../support/plain';
import { gradientsOf, lossOf, NORMS, regroupGreedily } from './armor-plain';

/** Float32 products against float64 ones, relative to the largest entry. */
const ROUNDING = 2e-5;
const square = (size) => ({ rows: size, cols: size });
const rule = (pattern, more) => ({ ...pattern, selection: 'random', norm: 'l1', seed: 0, iteration: 1, ...more });

/** A problem at NoWag's start, with A and B moved away from I by `spread`. Its √d are powers of two. */
function problem(rows, cols, tile, pattern, seed, spread = 0.5 / Math.sqrt(tile.rows + tile.cols)) {
  const target = gaussian(rows, cols, seed);
  const roots = Float32Array.from({ length: cols }, (_, j) => 2 ** ((j * 5) % 3) / 2);
  const offset = scaleColumnsInPlace(
    copyOf(target),
    roots.map((root) => -root),
  );
  const mask = maskFromScores(offset, pattern, 'matrix');
  const factors = unwrapped(maskInPlace(copyOf(target), mask.kept), mask, tile);
  for (const [index, { data }] of [factors.left, factors.right].entries()) {
    for (const [i, noise] of gaussian(1, data.length, seed + index + 1, spread).data.entries()) data[i] += noise;
  }
  const inRows = (data) => toRows({ rows, cols, data: fromTiles(data, target, tile) });
  const state = () => ({
    a: blockDiagonal(factors.left),
    s: inRows(factors.core.data),
    b: blockDiagonal(factors.right),
    kept: inRows(factors.kept),
    t: toRows(target),
    d: [...roots].map((root) => root * root),
  });
  const run = (regroup, weighted) => {
    const loss = { roots, offset: tiled(offset, tile), weighted };
    const to = gradientsFor(factors);
    const value = sweep(factors, loss, to, regroup);
    return { loss: value, a: blockDiagonal(to.left), s: inRows(to.core.data), b: blockDiagonal(to.right) };
  };
  return { factors, target, roots, state, run };
}

function expectClose(found, expected) {
  const largest = Math.max(...expected.flat().map(Math.abs));
  expect(maxDifference(found.flat(), expected.flat())).toBeLessThanOrEqual(ROUNDING * largest);
}

const onBlocksOf = (blocks, a) => a.map((row, i) => row.map((value, j) => (blocks[i][j] ? value : 0)));

function expectGradients(found, state) {
  const expected = gradientsOf(state);
  expect(found.loss / lossOf(state)).toBeCloseTo(1, 4);
  expectClose(found.s, expected.s);
  for (const name of ['a', 'b']) expectClose(found[name], onBlocksOf(state[name], expected[name]));
}

const changedGroups = (before, after) =>
  before.s.flatMap((row, i) => [
    ...new Set(row.flatMap((value, j) => (value === after.s[i][j] ? [] : [(i * row.length + j) >> 2]))),
  ]);

describe('gradients', () => {
  it('match central differences', () => {
    const { state, run } = problem(8, 16, square(4), nm(2, 4), 1);
    const [found, plain] = [run(), state()];
    for (const name of ['a', 's', 'b']) {
      const slope = (value, i, j) => {
        const at = (step) => lossOf({ ...plain, [name]: plain[name].with(i, plain[name][i].with(j, value + step)) });
        return name === 's' || value !== 0 ? (at(1e-4) - at(-1e-4)) / 4e-4 : 0;
      };
      expectClose(
        found[name],
        plain[name].map((row, i) => row.map((value, j) => slope(value, i, j))),
      );
    }
  });

  it('are zero at the start on the mask and on the diagonals of A and B, and only there', () => {
    const { state, run } = problem(8, 16, square(4), nm(2, 4), 2, 0);
    const { a, s, b } = run();
    expect(s.map((row) => row.map((value) => Number(value === 0)))).toEqual(state().kept);
    for (const gradient of [a, b]) {
      expect(gradient.every((row, i) => row[i] === 0)).toBe(true);
      expect(gradient.filter((row) => row.some((value) => value !== 0)).length).toBeGreaterThan(gradient.length / 2);
    }
  });

  it.each([4, 6, 16])('are those of tr(W Δ H Δᵀ) when given W Δ H, for tiles %i wide', (cols) => {
    const [tile, h] = [{ rows: cols === 4 ? 4 : 8, cols }, correlatedGram(48, 3)];
    const { factors, target, state } = problem(24, 48, tile, nm(1, 2), 3);
    const { a, s, b, t } = state();
    const offset = tiled({ ...target, data: target.data.map((value) => -value) }, tile);
    const weights = Float32Array.from({ length: 24 }, (_, i) => 1 + (i % 5));
    const weighted = multiply(residualInto(zerosLike(target), factors, offset, weights), h);
    const to = gradientsFor(factors);
    const loss = sweep(factors, { roots: new Float32Array(48).fill(1), offset, weighted }, to);
    const delta = minus(times(a, s, b), t);
    const e = times(delta, toRows(h)).map((row, i) => row.map((value) => value * weights[i]));
    expect(loss / sum(times(e, flip(delta)).map((row, i) => row[i]))).toBeCloseTo(1, 4);
    expectClose(toRows({ ...target, data: fromTiles(to.core.data, target, tile) }), times(flip(a), e, flip(b)));
    expectClose(blockDiagonal(to.left), onBlocksOf(a, times(e, flip(times(s, b)))));
    expectClose(blockDiagonal(to.right), onBlocksOf(b, times(flip(times(a, s)), e)));
  });
});

describe('the core update', () => {
  const check = (tile, down, across, pattern, norm, seed) => {
    const { state, run } = problem(down * tile.rows, across * tile.cols, tile, pattern, seed);
    const expected = state();
    const before = lossOf(expected);
    regroupGreedily(expected, tile, pattern, norm);
    const found = run(rule(pattern, { selection: 'greedy', norm }));
    expect(state().kept).toEqual(expected.kept);
    expectClose(state().s, expected.s);
    expectGradients(found, expected);
    expect(found.loss).toBeLessThan(before);
  };

  it.each([
    [8, 8, 1, 1],
    [8, 8, 2, 3],
    [16, 16, 2, 2],
    [32, 32, 1, 2],
    [24, 48, 1, 1],
    [4, 4, 2, 3],
    [2, 4, 35, 1],
  ])('equals least squares on every support, for tiles of %i × %i, %i down and %i across', (rows, cols, down, across) =>
    check({ rows, cols }, down, across, nm(2, 4), 'l1', 4),
  );

  it('does so for any tile, pattern and norm', () => {
    const patterns = fc.constantFrom(nm(1, 2), nm(1, 4), nm(2, 3), nm(3, 4), nm(2, 8), nm(4, 8), nm(5, 8));
    const [few, norms] = [fc.integer({ min: 1, max: 2 }), fc.constantFrom(...Object.keys(NORMS))];
    fc.assert(
      fc.property(
        fc.integer({ min: 2, max: 9 }),
        few,
        few,
        few,
        patterns,
        norms,
        fc.nat(1e6),
        (rows, groups, down, across, pattern, norm, seed) =>
          check({ rows, cols: groups * pattern.of }, down, across, pattern, norm, seed),
      ),
    );
  });

  it('changes nothing at the start', () => {
    const { state, run } = problem(16, 32, square(8), nm(2, 4), 5, 0);
    const before = state();
    run(rule(nm(2, 4)));
    expect(state().kept).toEqual(before.kept);
    expectClose(state().s, before.s);
  });

  it('changes one group of each tile, and leaves two weights in every group', () => {
    const { state, run } = problem(32, 48, square(16), nm(2, 4), 6);
    const before = state();
    const found = run(rule(nm(2, 4)));
    const tiles = changedGroups(before, state()).map(
      (group) => Math.floor(group / 192) * 3 + Math.floor((group % 12) / 4),
    );
    expect(tiles.sort()).toEqual([0, 1, 2, 3, 4, 5]);
    expect(toRows({ rows: 384, cols: 4, data: Uint8Array.from(state().kept.flat()) }).map(sum)).toEqual(
      Array(384).fill(2),
    );
    expectGradients(found, state());
  });

  it('skips a tile whose gradient is zero', () => {
    const { state, run } = problem(8, 8, square(8), nm(4, 4), 7, 0);
    const before = state();
    for (const selection of ['random', 'greedy']) expect(run(rule(nm(2, 4), { selection })).loss).toBe(0);
    expect(state()).toEqual(before);
  });

  it.each([
    ['random', 'l1'],
    ['random', 'l2'],
    ['random', 'max'],
    ['uniform', 'l1'],
  ])('draws groups by the %s rule with the %s norm', (selection, norm) => {
    const draws = 4000;
    const { factors, roots, state, run } = problem(1, 16, { rows: 1, cols: 16 }, nm(2, 4), 8, 0);
    // With A = B = I this is the gradient, whose groups the three norms weigh quite differently.
    const groups = [
      [3, 3, -3, 3],
      [-6, 0.1, 0.1, 0.1],
      [1, 1, 0.1, 0.1],
      [2, 4, 2, -2],
    ];
    const weighted = matrix([groups.flat()]);
    roots.fill(1);
    const [before, core] = [state(), factors.core.data.slice()];
    const counts = [0, 0, 0, 0];
    for (let iteration = 0; iteration < draws; iteration++) {
      run(rule(nm(2, 4), { selection, norm, iteration }), weighted);
      counts[changedGroups(before, state())[0]]++;
      factors.core.data.set(core);
    }
    const weights = groups.map((group) => (selection === 'uniform' ? 1 : NORMS[norm](group)));
    // Three standard deviations.
    expect(
      maxDifference(
        counts.map((count) => count / draws),
        weights.map((weight) => weight / sum(weights)),
      ),
    ).toBeLessThan(0.024);
  });
});
