import { afterAll, describe, expect, it } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { applyGatesInto, keepHighest, keepPositive, pullBackGates } from '../../src/linalg/gates';
import { copyOf, zeros, zerosLike } from '../../src/linalg/matrix';
import { NO_NOISE, noiseMatrix } from '../../src/linalg/noise';
import {
  allPatterns,
  bestPatternsInto,
  favourPatternsInPlace,
  pullBackSoftening,
  softenPatterns,
} from '../../src/linalg/patterns';
import {
  addScoresInPlace,
  drawSubsets,
  likeliestSubsets,
  pullBackSubsets,
  relaxSubsetsInto,
} from '../../src/linalg/subsets';
import {
  centralDifferences,
  groupsOf,
  positionsOf,
  relaxedSubset,
  sigmoid,
  softmax,
  subsetChance,
} from '../methods/masks-plain';
import { gaussian, matrix, maxDifference, nm, toRows } from '../support/layers';
import { flip, sum } from '../support/plain';

const TWO_FOUR = nm(2, 4);
const gumbel = (key) => ({ law: 'gumbel', key });
const repeated = (row, count) => matrix(Array(count).fill(row));
const ones = (like) => ({ ...like, data: like.data.map(() => 1) });
const mean = (values) => sum(values) / values.length;
const ONE_TO_FOUR = [1, 2, 3, 4].map(Math.log);
// One full tile of 64 groups and a short one.
const SHAPES = [nm(2, 4), nm(1, 4), nm(3, 4), nm(2, 8), nm(4, 8), nm(2, 3)];
const GROUPS = 70;

afterAll(() => setThreads());

describe('noise', () => {
  const shape = { rows: 200, cols: 1000 };

  it.each([
    ['gumbel', (x) => Math.exp(-Math.exp(-x)), [-1.5, 0, 1, 5]],
    ['logistic', sigmoid, [-5, -1, 0, 2]],
    ['normal', (x) => ({ '-2': 0.02275, 0: 0.5, 1: 0.84134, 3: 0.99865 })[x], [-2, 0, 1, 3]],
  ])('follows the %s law', (law, below, points) => {
    const { data } = noiseMatrix(shape, { law, key: 5 }, 1);
    for (const point of points) {
      const spread = Math.sqrt((below(point) * (1 - below(point))) / data.length);
      expect(Math.abs(mean(data.map((x) => x < point)) - below(point))).toBeLessThan(4 * spread);
    }
  });

  it('is unrelated between neighbouring keys and neighbouring entries', () => {
    const [a, b] = [1, 2].map((key) => noiseMatrix(shape, { law: 'normal', key }, 1).data);
    for (const [other, shift] of [
      [b, 0],
      [b, 1],
      [a, 1],
      [a, 2 ** 14],
    ]) {
      expect(Math.abs(mean(a.map((x, at) => x * other[(at + shift) % a.length])))).toBeLessThan(0.01);
    }
  });

  it('gives every kernel the same bytes on one thread and on three', () => {
    const [weight, logits] = [gaussian(100, 500, 1), gaussian(100, 500, 2)];
    const draw = { groups: TWO_FOUR, scale: 2, noise: gumbel(9) };
    const [one, three] = [1, 3].map((threads) => {
      setThreads(threads);
      const gated = zerosLike(weight);
      const sums = applyGatesInto(gated, weight, logits, { alpha: 2, tau: 1, noise: gumbel(3), hard: false });
      const relaxed = relaxSubsetsInto(zerosLike(weight), weight, logits, draw, 0.5);
      return [sums.open, sums.squares, ...gated.data, ...relaxed.data, ...drawSubsets(logits, draw)];
    });
    expect(maxDifference(one, three)).toBe(0);
  });
});

describe('a draw without replacement', () => {
  const shares = (logits, count) => {
    const drawn = groupsOf(drawSubsets(repeated(logits, count), { groups: TWO_FOUR, scale: 1, noise: gumbel(1) }), 4);
    const names = drawn.map((kept) => kept.join(''));
    return groupsOf(allPatterns(TWO_FOUR).data, 4).map((kept) => mean(names.map((name) => name === kept.join(''))));
  };

  it('gives each subset its chance', () => {
    const chances = [0.047222, 0.07619, 0.111111, 0.160714, 0.233333, 0.371429];
    const patterns = groupsOf(allPatterns(TWO_FOUR).data, 4);
    const plain = patterns.map((kept) => subsetChance(ONE_TO_FOUR, positionsOf(kept)));
    expect(maxDifference(plain, chances)).toBeLessThan(1e-6);
    expect(maxDifference(shares(ONE_TO_FOUR, 60_000), chances)).toBeLessThan(0.006);
  });

  it('repeats a mask of logit C with the chance e^2C / ((e^C + 1)(e^C + 2))', () => {
    const odds = Math.exp(3);
    expect(shares([3, 3, 0, 0], 40_000)[0]).toBeCloseTo(odds ** 2 / (odds + 1) / (odds + 2), 2);
  });

  it.each([...SHAPES, nm(8, 16)])('keeps the largest keys at $keep:$of', (groups) => {
    const logits = gaussian(4200, groups.of, 3);
    const noise = noiseMatrix(logits, gumbel(4), 1).data;
    const keys = logits.data.map((logit, at) => 2 * logit + noise[at]);
    const plain = groupsOf(keys, groups.of).flatMap((group) =>
      group.map((key) => Number(group.filter((other) => other > key).length < groups.keep)),
    );
    expect(maxDifference(plain, drawSubsets(logits, { groups, scale: 2, noise: gumbel(4) }))).toBe(0);
  });

  it('ranks by sign, and removes the lower index among equals', () => {
    expect([...likeliestSubsets(matrix([[-9, 1, -2, -3, 0, 0, 0, 0]]), TWO_FOUR)]).toEqual([0, 1, 1, 0, 0, 0, 1, 1]);
  });
});

describe('the relaxed draw', () => {
  const plainDraw = { groups: TWO_FOUR, scale: 1, noise: NO_NOISE };
  const softMask = (keys, tau) =>
    relaxSubsetsInto(zeros(1, 4), matrix([[1, 1, 1, 1]]), matrix([keys]), plainDraw, tau).data;

  it('is neither twice a softmax nor a softmax over patterns', () => {
    expect(maxDifference(softMask(ONE_TO_FOUR, 1), [8 / 35, 3 / 7, 3 / 5, 26 / 35])).toBeLessThan(1e-6);
  });

  it('takes a second weight when the first key is far ahead', () => {
    const keys = [200, 50, 0, -20];
    expect([...softMask(keys, 0.05)]).toEqual([1, 1, 0, 0]);
    const gradient = pullBackSubsets(matrix([[1, -2, 3, 4]]), matrix([[1, 1, 1, 1]]), matrix([keys]), plainDraw, 0.05);
    expect(maxDifference(gradient.data, [0, 0, 0, 0])).toBeLessThan(1e-6);
  });

  it('lets an entry exceed 1', () => {
    const mask = softMask([5, 0, 0, 0], 1);
    expect(mask[0]).toBeCloseTo(1.4768, 4);
    expect(sum(mask)).toBeCloseTo(2, 5);
  });

  it.each(SHAPES.flatMap((groups) => [1, 0.3].map((tau) => ({ ...groups, tau }))))(
    'agrees with plain loops and their differences at $keep:$of, τ = $tau',
    ({ tau, ...groups }) => {
      const [weight, logits, upstream] = [1, 2, 3].map((seed) => gaussian(GROUPS, groups.of, seed));
      const draw = { groups, scale: 1.5, noise: gumbel(7) };
      const [w, g, noise] = [weight, upstream, noiseMatrix(logits, draw.noise, 1)].map(toRows);
      const masked = (phi, row) => {
        const keys = phi.map((logit, j) => 1.5 * logit + noise[row][j]);
        return relaxedSubset(keys, groups.keep, tau).map((m, j) => m * w[row][j]);
      };
      const forward = relaxSubsetsInto(zerosLike(weight), weight, logits, draw, tau);
      expect(maxDifference(forward.data, toRows(logits).flatMap(masked))).toBeLessThan(1e-4);

      const gradient = pullBackSubsets(copyOf(upstream), weight, logits, draw, tau);
      const differences = toRows(logits).flatMap((phi, row) =>
        centralDifferences((moved) => sum(masked(moved, row).map((value, j) => value * g[row][j])), phi),
      );
      expect(maxDifference(gradient.data, differences)).toBeLessThan(5e-4);
      expect(Math.max(...toRows(gradient).map((row) => Math.abs(sum(row))))).toBeLessThan(1e-4);
    },
  );

  it('draws the same noise in every task, forward and backward', () => {
    const logits = gaussian(9000, 4, 1);
    const keys = noiseMatrix(logits, gumbel(2), 1);
    keys.data.set(keys.data.map((noise, at) => noise + logits.data[at]));
    const noisy = { ...plainDraw, noise: gumbel(2) };
    for (const kernel of [relaxSubsetsInto, pullBackSubsets]) {
      const drawn = kernel(copyOf(logits), ones(logits), logits, noisy, 0.5);
      expect(maxDifference(drawn.data, kernel(copyOf(logits), ones(logits), keys, plainDraw, 0.5).data)).toBe(0);
    }
  });
});

describe('the score of a drawn set', () => {
  const scoreOf = (logits, kept, groups) => {
    const moved = addScoresInPlace(copyOf(logits), Uint8Array.from(kept), groups, 1024);
    return [...moved.data].map((value, at) => (value - logits.data[at]) / 1024);
  };

  it.each(SHAPES)('is the gradient of the log of its chance at $keep:$of', (groups) => {
    const logits = gaussian(GROUPS, groups.of, 5, 2);
    const kept = likeliestSubsets(gaussian(GROUPS, groups.of, 6), groups);
    const differences = groupsOf(kept, groups.of).flatMap((set, row) =>
      centralDifferences((moved) => Math.log(subsetChance(moved, positionsOf(set))), toRows(logits)[row]),
    );
    expect(maxDifference(scoreOf(logits, kept, groups), differences)).toBeLessThan(1e-5);
  });

  it.each([25, 300])('stays exact when one logit leads by %d', (lead) => {
    const score = scoreOf(matrix([[lead, 0, 0, 0]]), [1, 0, 1, 0], TWO_FOUR);
    expect(maxDifference(score, [0, -1 / 3, 2 / 3, -1 / 3])).toBeLessThan(1e-5);
  });

  it('has the closed form of equal logits at 8:16', () => {
    // P = 1 / C(16, 8), and the score of a drawn position is the mean of 1/9, …, 1/16, times 8.
    const drawn = sum([9, 10, 11, 12, 13, 14, 15, 16].map((left) => 1 / left));
    const kept = Array.from({ length: 16 }, (_, j) => j % 2);
    const expected = kept.map((bit) => (bit ? drawn : -drawn));
    expect(maxDifference(scoreOf(zeros(1, 16), kept, nm(8, 16)), expected)).toBeLessThan(1e-5);
  });

  it.each([0, 3.7])('estimates the gradient of the expected loss without bias, less a baseline of %d', (baseline) => {
    const logits = gaussian(1, 8, 8);
    const sets = groupsOf(allPatterns(TWO_FOUR).data, 4);
    const masks = sets.flatMap((first) => sets.map((second) => [...first, ...second]));
    const losses = gaussian(1, 36, 9).data;
    const chance = (point, mask) =>
      subsetChance(point.slice(0, 4), positionsOf(mask.slice(0, 4))) *
      subsetChance(point.slice(4), positionsOf(mask.slice(4)));
    const point = [...logits.data];
    const terms = masks.map((mask, at) =>
      scoreOf(logits, mask, TWO_FOUR).map((score) => chance(point, mask) * (losses[at] - baseline) * score),
    );
    const exact = centralDifferences((moved) => sum(masks.map((mask, at) => chance(moved, mask) * losses[at])), point);
    expect(maxDifference(flip(terms).map(sum), exact)).toBeLessThan(1e-5);
  });
});

describe('sigmoid gates', () => {
  const gatesOf = (logits, gates) => {
    const open = zerosLike(logits);
    applyGatesInto(open, ones(logits), logits, { hard: false, ...gates });
    return open.data;
  };

  it.each([
    [0, 4],
    [0.04, 4],
    [0.04, 0.05],
  ])('open with the chance sigmoid(α P) at P = %d, τ = %d', (logit, tau) => {
    const open = gatesOf(repeated([logit], 50_000), { alpha: 25, tau, noise: { law: 'logistic', key: 1 } });
    expect(mean(open.map((gate) => gate > 0.5))).toBeCloseTo(sigmoid(25 * logit), 2);
  });

  it('start near one half, and end at 0 and 1 without overflow', () => {
    const logits = matrix([[0.042, -0.042]]);
    expect(maxDifference(gatesOf(logits, { alpha: 25, tau: 4, noise: NO_NOISE }), [0.5653, 0.4347])).toBeLessThan(1e-4);
    expect([...gatesOf(logits, { alpha: 350, tau: 0.05, noise: NO_NOISE })]).toEqual([1, 0]);
  });

  it.each([false, true])('agree with plain loops over several tasks (hard: %s)', (hard) => {
    const [weight, logits, upstream] = [1, 2, 3].map((seed) => gaussian(37, 999, seed));
    const gates = { alpha: 3, tau: 0.7, noise: { law: 'logistic', key: 6 }, hard };
    const soft = [...noiseMatrix(logits, gates.noise, 1).data].map((g, at) => sigmoid((3 * logits.data[at] + g) / 0.7));
    const seen = hard ? soft.map(Math.round) : soft;
    const plain = seen.map((gate, at) => gate * weight.data[at]);
    const gated = zerosLike(weight);
    const sums = applyGatesInto(gated, weight, logits, gates);
    expect(maxDifference(gated.data, plain)).toBeLessThan(1e-5);
    expect(sums.open / sum(seen)).toBeCloseTo(1, 6);
    expect(sums.squares / sum(plain.map((value) => value ** 2))).toBeCloseTo(1, 6);

    const slopes = soft.map(
      (m, at) => ((weight.data[at] * (upstream.data[at] - 0.3 * plain[at]) + 0.2) * m * (1 - m) * 3) / 0.7,
    );
    const gradient = pullBackGates(upstream, weight, logits, gates, { push: 0.2, pull: 0.3 });
    expect(maxDifference(gradient.data, slopes)).toBeLessThan(2e-5);
  });

  it('are cut across layers by rank, with ties in order, or at zero', () => {
    const layers = [gaussian(5, 40, 1), matrix([[0, 1, 1, -1, 1e-40]]), gaussian(3, 7, 2, 1e-3), matrix([[1, 1]])];
    const all = layers.flatMap(({ data }) => [...data]);
    const order = [...all.keys()].sort((a, b) => all[a] - all[b] || a - b);
    const joined = (masks) => masks.flatMap((kept) => [...kept]);
    for (let remove = 0; remove <= all.length; remove++) {
      expect(joined(keepHighest(layers, remove))).toEqual(all.map((_, at) => Number(order.indexOf(at) >= remove)));
    }
    expect(joined(keepPositive(layers))).toEqual(all.map((logit) => Number(logit > 0)));
  });
});

describe('a choice among whole patterns', () => {
  const patterns = allPatterns(TWO_FOUR);

  it('lists them in the order of the paper', () => {
    const names = groupsOf(patterns.data, 4).map((kept) => kept.join(''));
    expect(names).toEqual(['1100', '1010', '1001', '0110', '0101', '0011']);
    expect(allPatterns(nm(4, 8)).rows).toBe(70);
  });

  it('favours the prior, or the patterns that overlap it', () => {
    const prior = Uint8Array.of(1, 0, 1, 0, 0, 0, 1, 1);
    const logits = favourPatternsInPlace(zeros(6, 2), patterns, prior, { exact: 10, each: 1 });
    expect(flip(toRows(logits))).toEqual([
      [1, 12, 1, 1, 0, 1],
      [0, 1, 1, 1, 1, 12],
    ]);
    expect(bestPatternsInto(new Uint8Array(8), logits, patterns)).toEqual(prior);
  });

  it('softens as plain loops do, with their gradient', () => {
    const [logits, upstream] = [gaussian(6, 37, 1, 3), gaussian(6, 37, 2)];
    const [points, y, noise] = [logits, upstream, noiseMatrix(logits, gumbel(3), 1)].map((a) => flip(toRows(a)));
    const plain = (point, group) => softmax(point.map((logit, k) => (logit + noise[group][k]) / 0.5));
    const shares = softenPatterns(logits, gumbel(3), 0.5);
    expect(maxDifference(shares.data, flip(points.map(plain)).flat())).toBeLessThan(1e-5);
    const differences = points.map((point, group) =>
      centralDifferences((moved) => sum(plain(moved, group).map((z, k) => z * y[group][k])), point),
    );
    expect(maxDifference(pullBackSoftening(upstream, shares, 0.5).data, flip(differences).flat())).toBeLessThan(1e-5);
  });
});
