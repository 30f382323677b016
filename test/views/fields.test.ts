import { describe, expect, test } from 'vitest';
import { symmetricEigen } from '../../src/linalg/dense';
import { correlatedGram, gaussian, matrix, maxDifference, nm, solve, toRows } from '../support/layers';
import { blockDiagonal, flip, minus, solveSystem, sum, tabulate, times } from '../support/plain';
import { plainCells, scratchViews } from './support';

const { views, layer, drawn } = scratchViews();
const [ROWS, COLS] = [24, 32];
const weight = gaussian(ROWS, COLS, 1);
const gram = correlatedGram(COLS, 2);
const [w, h] = [toRows(weight), toRows(gram)];
const each = (entry) => tabulate(ROWS, COLS, entry);
const norm = (values) => Math.hypot(...values);

function expectClose(actual, expected) {
  const largest = Math.max(...expected.flat().map(Math.abs));
  expect(maxDifference(actual.flat(), expected.flat())).toBeLessThan(1e-4 * largest);
}

describe('importance', () => {
  const ref = layer(weight, { grams: [gram] });

  test('is each paper’s score', async () => {
    const byColumn = each((i, j) => w[i][j] / (norm(flip(w)[j]) + 1e-5));
    const damping = (0.01 * sum(h.map((row, j) => row[j]))) / COLS;
    const damped = tabulate(COLS, COLS, (i, j) => h[i][j] + (i === j ? damping : 0));
    const inverse = h.map(
      (_, j) =>
        solveSystem(
          damped,
          h.map((_, k) => Number(k === j)),
        )[j],
    );
    expectClose(
      await drawn(ref, 'magnitude'),
      each((i, j) => Math.abs(w[i][j])),
    );
    expectClose(
      await drawn(ref, 'wanda'),
      each((i, j) => Math.abs(w[i][j]) * Math.sqrt(h[j][j])),
    );
    expectClose(
      await drawn(ref, 'nowag'),
      each((i, j) => (byColumn[i][j] / (norm(byColumn[i]) + 1e-5)) ** 2 * h[j][j]),
    );
    expectClose(
      await drawn(ref, 'obs'),
      each((i, j) => w[i][j] ** 2 / inverse[j]),
    );
    expectClose(
      [...(await views.inputNorms({ layer: ref }))],
      h.map((row, j) => Math.sqrt(row[j])),
    );
  });

  test('of a grouped layer uses each group’s own inputs', async () => {
    const grams = [gram, correlatedGram(COLS, 3), correlatedGram(COLS, 4)];
    const expected = each((i, j) => Math.abs(w[i][j]) * Math.sqrt(grams[Math.floor(i / 8)].data[j * COLS + j]));
    const grouped = layer(weight, { grams });
    expectClose(await drawn(grouped, 'wanda'), expected);
    expectClose(
      [...(await views.probe({ sources: [{ ...grouped, field: 'wanda' }], row: 17, col: 5 }))],
      [expected[17][5]],
    );
  });

  test('is negative where a result prunes, and the plain score is left as it was', async () => {
    const { core, mask } = solve('nowag', weight, gram);
    const pruned = layer(weight, { result: { core, mask }, grams: [gram] });
    const marked = await drawn(pruned, 'nowag');
    const plain = await drawn({ ...pruned, result: undefined }, 'nowag');
    expect(marked).toEqual(each((i, j) => (mask.kept[i * COLS + j] ? plain[i][j] : -plain[i][j])));
    expect(Math.min(...marked.flat().filter((score) => score > 0))).toBeGreaterThan(-Math.min(...marked.flat()));
  });
});

describe('a 2:4 result', () => {
  const { core, mask } = solve('sparsegpt', weight, gram, { pattern: nm(2, 4) });
  const ref = layer(weight, { result: { core, mask }, grams: [gram] });
  const kept = each((i, j) => mask.kept[i * COLS + j]);
  const change = minus(toRows(core), w);

  test('has its mask, which zoomed out shows the share of energy kept in place of a flat half', async () => {
    expect(await drawn(ref, 'mask')).toEqual(kept);
    expect(await drawn(ref, 'energyKept')).toEqual(kept);
    expect(new Set((await drawn(ref, 'mask', 2, 2)).flat())).toEqual(new Set([0.5]));
    const energy = (entries) => sum(entries.map(([, i, j]) => w[i][j] ** 2));
    const share = (entries) => energy(entries.filter(([stays]) => stays)) / energy(entries);
    expectClose(await drawn(ref, 'energyKept', 2, 2), plainCells(kept, 4, 4, share));
  });

  test('has its change and its error, with and without statistics', async () => {
    expectClose(await drawn(ref, 'change'), change);
    for (const [source, input] of [
      [ref, (j) => h[j][j]],
      [{ ...ref, statistics: undefined }, () => 1],
    ]) {
      const total = sum(each((i, j) => w[i][j] ** 2 * input(j)).flat());
      expectClose(
        await drawn(source, 'error'),
        each((i, j) => (change[i][j] ** 2 * input(j)) / total),
      );
    }
  });

  test('has histograms on the same bins, with the zeros apart', async () => {
    const { limit, dense, compressed } = await views.histograms({ layer: ref });
    const plain = (values) =>
      dense.counts.map((_, bin, { length }) => {
        const binOf = (value) => Math.min(length - 1, Math.floor(((value + limit) * length) / (2 * limit)));
        return values.filter((value) => value !== 0 && Math.abs(value) <= limit && binOf(value) === bin).length;
      });
    expect(dense).toEqual({ counts: plain(weight.data), zeros: 0 });
    expect(compressed).toEqual({ counts: plain(core.data), zeros: (ROWS * COLS) / 2 });
    expect(sum(dense.counts)).toBeGreaterThan(0.99 * ROWS * COLS);
  });

  test('has its patterns counted', async () => {
    const patterns = kept.flat().join('').match(/.{4}/g);
    const { groups } = await views.structure({ layer: ref });
    const count = (pattern) => [pattern, patterns.filter((other) => other === pattern).length];
    expect(groups).toEqual({ size: 4, patterns: ['1100', '1010', '1001', '0110', '0101', '0011'].map(count) });
  });
});

describe('the parts of a result', () => {
  test('wrappers and low-rank factors are drawn whole, and multiply to the compressed weights', async () => {
    const wrappers = { left: gaussian(ROWS, 4, 5), right: gaussian(COLS, 8, 6) };
    const lowRank = { left: gaussian(ROWS, 3, 7), right: gaussian(3, COLS, 8) };
    const ref = layer(weight, { result: { core: weight, wrappers, lowRank } });
    const [a, b] = [wrappers.left, wrappers.right].map(blockDiagonal);
    const lessIdentity = (table) => table.map((row, i) => row.map((value, j) => value - Number(i === j)));
    const product = times(toRows(lowRank.left), toRows(lowRank.right));
    expectClose(await drawn(ref, 'leftWrapper'), lessIdentity(a));
    expectClose(await drawn(ref, 'rightWrapper'), lessIdentity(b));
    expectClose(times(await drawn(ref, 'leftFactor'), await drawn(ref, 'rightFactor')), product);
    expectClose(minus(await drawn(ref, 'compressed'), product), times(a, await drawn(ref, 'core'), b));

    const structure = await views.structure({ layer: ref });
    const squares = [...symmetricEigen(matrix(times(product, flip(product)))).values];
    expect(structure.wrappers).toEqual({ left: 4, right: 8 });
    expectClose(structure.spectrum, squares.reverse().slice(0, 3).map(Math.sqrt));
  });

  test('codes leave out the pruned weights', async () => {
    const { core, mask, grid } = solve('magnitude,rtn', weight, undefined, { bits: 3, groupSize: 8 });
    const ref = layer(weight, { result: { core, mask, grid } });
    const codes = each((i, j) => (mask.kept[i * COLS + j] ? grid.codes[i * COLS + j] : -1));
    const mean = (entries) => {
      const present = entries.map(([code]) => code).filter((code) => code >= 0);
      return present.length > 0 ? sum(present) / present.length : -1;
    };
    expect(await drawn(ref, 'codes')).toEqual(codes);
    expectClose(await drawn(ref, 'codes', 1, 1), plainCells(codes, 2, 2, mean));
    const codeCounts = Array.from({ length: 8 }, (_, code) => codes.flat().filter((other) => other === code).length);
    expect((await views.structure({ layer: ref })).grid).toEqual({ bits: 3, tile: { rows: 1, cols: 8 }, codeCounts });
  });

  test('a structured mask names the units that stay', async () => {
    const stays = [true, false, false, true];
    const mask = {
      kept: Uint8Array.from(each((_, j) => stays[j >> 3]).flat()),
      layout: { kind: 'structured', size: 8 },
    };
    const { units } = await views.structure({ layer: layer(weight, { result: { core: weight, mask } }) });
    expect(units).toEqual({ size: 8, kept: stays });
  });
});
