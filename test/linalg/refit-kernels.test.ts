// The kernels of the refitting and low-rank methods against plain loops.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Adam } from '../../src/linalg/adam';
import { scaleColumnsInPlace, subtract } from '../../src/linalg/elementwise';
import { diagonalBlocks, downdateBlocks, groupEnergies } from '../../src/linalg/groups';
import { factorGradient, magnitudeHistogram, pinEntries } from '../../src/linalg/low-rank';
import { admmPull, conjugateGradients, countDifferent } from '../../src/linalg/masked';
import { copyOf, toFloat64, zeros, zerosLike } from '../../src/linalg/matrix';
import { expandInto, SvdTracker, truncatedSvd } from '../../src/linalg/svd';
import { energy } from '../../src/methods/statistics';
import { exactRefit, pick, plainLoss, singularValues, tailEnergy } from '../support/exact';
import { correlatedGram, gaussian, matrix, maxDifference, toRows } from '../support/layers';
import { flip, minus, solveSystem, sum, times } from '../support/plain';

const randomMask = (rows, cols, seed) => Uint8Array.from(gaussian(rows, cols, seed).data, (value) => Number(value > 0));

function forShapes(name, most, check) {
  const side = fc.integer({ min: 1, max: most });
  it(name, () => fc.assert(fc.property(side, side, fc.nat(1000), (...drawn) => void check(...drawn))));
}

forShapes('prepares an ADMM step', 200, (rows, cols, seed) => {
  const [z, dense, kept] = [
    gaussian(rows, cols, seed),
    gaussian(rows, cols, seed + 1),
    randomMask(rows, cols, seed + 2),
  ];
  const [pull, next] = [zerosLike(z), copyOf(z)];
  admmPull(pull, next, dense, kept, 0.6, 0.5);
  const dual = z.data.map((value, i) => (kept[i] ? 0 : 0.5 * value));
  expect(
    maxDifference(
      pull.data,
      dense.data.map((value, i) => 0.6 * (kept[i] * z.data[i] - value) - dual[i]),
    ),
  ).toBeLessThan(2e-6);
  expect(
    maxDifference(
      next.data,
      dense.data.map((value, i) => value + dual[i] / 0.6),
    ),
  ).toBeLessThan(2e-6);
  const other = randomMask(rows, cols, seed + 3);
  expect(countDifferent(kept, other)).toBe(kept.filter((flag, i) => flag !== other[i]).length);
});

forShapes('solves on a mask by conjugate gradients, tracking the loss', 40, (rows, cols, seed) => {
  const [target, a, kept] = [
    gaussian(rows, cols, seed),
    correlatedGram(cols, seed + 1),
    randomMask(rows, cols, seed + 2),
  ];
  let tracked = Number.NaN;
  const onStep = (_, loss) => {
    tracked = loss;
  };
  const found = conjugateGradients(target, a, kept, zerosLike(target), { steps: 300, tolerance: 1e-7, onStep });
  expect(maxDifference(found.data, exactRefit(toRows(target), toRows(a), kept).flat())).toBeLessThan(1e-4);
  expect(Math.abs(tracked - plainLoss(toRows(target), toRows(found), toRows(a)))).toBeLessThan(
    1e-5 * energy(target, a),
  );
});

forShapes('pins entries', 80, (rows, cols, seed) => {
  const [a, known, free] = [
    gaussian(rows, cols, seed),
    gaussian(rows, cols, seed + 1),
    randomMask(rows, cols, seed + 2),
  ];
  const pinned = copyOf(a);
  const moved = pinEntries(pinned, known, free);
  expect(
    maxDifference(
      pinned.data,
      a.data.map((value, i) => (free[i] ? value : known.data[i])),
    ),
  ).toBe(0);
  expect(moved).toBeCloseTo(energy(subtract(a, pinned)), 6);
});

forShapes('counts magnitudes', 60, (rows, bins, seed) => {
  const a = gaussian(rows, 7, seed);
  const { counts, centres } = magnitudeHistogram(a, bins);
  const sizes = a.data.map(Math.abs);
  const half = (Math.max(...sizes) - Math.min(...sizes)) / bins / 2;
  expect(counts).toEqual(
    centres.map((centre) => sizes.filter((size) => Math.abs(size - centre) <= half + 1e-12).length),
  );
});

forShapes('has the gradient of both factors', 70, (rows, cols, seed) => {
  const rank = 1 + (seed % 20);
  const [target, b, a] = [
    gaussian(rows, cols, seed),
    gaussian(rows, rank, seed + 1),
    gaussian(rank, cols, seed + 2),
  ].map(toRows);
  const c = correlatedGram(cols, seed + 3);
  const pull = times(minus(times(b, a), target), toRows(c));
  const sideBySide = (left, right) => flip(left).map((row, k) => [...row, ...right[k]]);
  const expected = sideBySide(times(pull, flip(a)), times(flip(b), pull)).flat();
  const found = factorGradient(matrix(sideBySide(b, a)), c)(matrix(times(target, toRows(c))));
  expect(maxDifference(found.data, expected)).toBeLessThan(1e-5 * Math.max(...expected.map(Math.abs)));
});

function expectAdamSteps(rows, cols, seed) {
  const values = gaussian(rows, cols, seed);
  const plain = [...values.data].map((value) => ({ value, mean: 0, square: 0 }));
  const adam = new Adam(values);
  for (let t = 1; t <= 5; t++) {
    const gradient = gaussian(rows, cols, seed + t, 1e-7);
    adam.step(gradient, 0.1);
    for (const [i, entry] of plain.entries()) {
      entry.mean = 0.9 * entry.mean + 0.1 * gradient.data[i];
      entry.square = 0.999 * entry.square + 0.001 * gradient.data[i] ** 2;
      entry.value -= (0.1 * entry.mean) / (1 - 0.9 ** t) / (Math.sqrt(entry.square / (1 - 0.999 ** t)) + 1e-8);
    }
  }
  expect(
    maxDifference(
      values.data,
      plain.map(({ value }) => value),
    ),
  ).toBeLessThan(1e-5);
}

forShapes("takes Adam's steps", 20, expectAdamSteps);
it("Adam's steps are the same on more values than one task takes", () => expectAdamSteps(301, 500, 1));

forShapes('has the energies and downdates of groups', 6, (groups, size, seed) => {
  const n = groups * size;
  const [h, x, y] = [correlatedGram(n, seed), gaussian(n, 19, seed + 1), gaussian(n, 19, seed + 2)].map(toFloat64);
  const runs = toRows({ rows: groups, cols: size, data: Int32Array.from(Array(n).keys()) });
  const energyOf = (run) =>
    sum(
      flip(run.map((i) => toRows(x)[i])).map((v) =>
        sum(solveSystem(pick(toRows(h), run, run), v).map((u, i) => u * v[i])),
      ),
    );
  expect(maxDifference(groupEnergies(x, diagonalBlocks(h, size), runs.keys()), runs.map(energyOf))).toBeLessThan(1e-10);
  const rest = minus(toRows(h), times(toRows(x), flip(toRows(y))));
  expect(
    maxDifference(
      downdateBlocks(diagonalBlocks(h, size), x, y).data,
      runs.flatMap((run) => pick(rest, run, run).flat()),
    ),
  ).toBeLessThan(1e-10);
});

forShapes('truncates the SVD, also beside a column a thousand times larger', 24, (rows, cols, seed) => {
  const a = scaleColumnsInPlace(
    gaussian(rows, cols, seed),
    Array.from({ length: cols }, (_, j) => (j === seed % 40 ? 1000 : 1)),
  );
  const rank = seed % (Math.min(rows, cols) + 1);
  const svd = truncatedSvd(a, rank);
  expect(maxDifference(svd.values, singularValues(toRows(a)).slice(0, rank))).toBeLessThan(1e-6 * Math.sqrt(energy(a)));
  const tail = tailEnergy(toRows(a), rank);
  expect(energy(subtract(a, expandInto(zerosLike(a), svd)))).toBeLessThan(1.001 * tail + 1e-12 * energy(a));
});

it.each([
  [30, 50],
  [50, 30],
])('follows the SVD to a new %i × %i matrix, from zero too', (rows, cols) => {
  const tracker = new SvdTracker(3);
  expect([...tracker.next(zeros(rows, cols)).values]).toEqual([0, 0, 0]);
  const a = gaussian(rows, cols, 1);
  const errors = Array.from({ length: 30 }, () => energy(subtract(a, expandInto(zerosLike(a), tracker.next(a)))));
  expect(errors[0]).toBeGreaterThan(1.01 * errors.at(-1));
  expect(errors.at(-1) / tailEnergy(toRows(a), 3)).toBeCloseTo(1, 5);
});
