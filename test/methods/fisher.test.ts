import { describe, expect, test } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { Fisher } from '../../src/linalg/fisher';
import { zerosLike } from '../../src/linalg/matrix';
import { blockSizeFor, cap, capPruner } from '../../src/methods/cap';
import { obsRule } from '../../src/methods/fisher/obs';
import { courseOf } from '../../src/methods/fisher/prune';
import { blocksOfSurvivors, blocksWithinLayers, bytesOf } from '../../src/methods/fisher/segments';
import { pruneStage } from '../../src/methods/fisher/stage';
import { jointCounts } from '../../src/methods/joint-ranking';
import { mfac, mfacPruner } from '../../src/methods/mfac';
import { mfacOptimizer } from '../../src/methods/training/mfac-optimizer';
import { woodFisherPruner, woodfisher } from '../../src/methods/woodfisher';
import { gaussian, matrix, maxDifference, nm, solve, toRows, unstructured } from '../support/layers';
import { flip, solveSystem, sum, tabulate, times } from '../support/plain';
import {
  apply,
  columns,
  dynamicInverse,
  fisherOf,
  gradientsFor,
  greedyPass,
  inner,
  pruneGiven,
  staticInverse,
  woodburyInverse,
} from './fisher-plain';

const noise = (rows, cols, seed) => toRows(gaussian(rows, cols, seed));
const expectClose = (a, b, tolerance = 1e-5) => expect(maxDifference(a, b)).toBeLessThan(tolerance);
const unit = (size, j) => Array.from({ length: size }, (_, i) => Number(i === j));
const zerosIn = (values) => values.filter((value) => value === 0).length;
const difference = (a, b) => a.map((value, j) => value - b[j]);
const loss = (f, change) => inner(change, apply(f, change)) / 2;

/** The mask that removes the `count` lowest scores. */
const withoutLowest = (scores, count) =>
  scores.map((score) => Number(scores.filter((other) => other < score).length >= count));

/** The whole of our inverse, row by row. */
function inverseOf(gradients, size, damping) {
  const [count, width] = [gradients.length, gradients[0].length];
  const fisher = new Fisher({ gradients: matrix(gradients), count, width, size, damping });
  return gradients[0].map((_, j) => [...fisher.solveInPlace(Float64Array.from(unit(width, j)))]);
}

const [W] = noise(1, 12, 1);
const G = noise(20, 12, 2);
const TINY = [[[1, 2, 4]], [[1, 1, 1]], unstructured(2 / 3)];

async function expectDiagonalRanking(method) {
  const { scores, weights, kept } = await pruneGiven(method, [W], G, unstructured(0.5), { blockSize: 1, damping: 0.1 });
  const diagonal = W.map((w, j) => (w * w * fisherOf(G, 0.1)[j][j]) / 2);
  expectClose(scores, diagonal);
  expect(kept).toEqual(withoutLowest(diagonal, 6));
  expect(weights).toEqual(W.map((w, j) => (kept[j] ? w : 0)));
}

describe('woodfisher', () => {
  test.each([3, 20])("with %i gradients in any order, each chunk's inverse is the direct one", (count) => {
    const gradients = G.slice(0, count);
    const f = fisherOf(gradients, 0.1);
    const chunked = tabulate(12, 12, (i, j) => (Math.floor(i / 5) === Math.floor(j / 5) ? f[i][j] : 0));
    const direct = W.flatMap((_, j) => solveSystem(chunked, unit(12, j)));
    for (const order of [gradients, gradients.toReversed()])
      expectClose(inverseOf(order, 5, 0.1).flat(), direct, 1e-10);
  });

  test('adds up single updates: (1, 2, 4) becomes (0, 0, 5)', async () => {
    const { scores, weights } = await pruneGiven(woodfisher, ...TINY, { damping: 1 });
    expectClose(scores, [2 / 3, 8 / 3, 32 / 3]);
    expectClose(weights, [0, 0, 5]);
  });

  test('one removal costs its score, and leaves no slope at the other weights', async () => {
    const { scores, weights, kept } = await pruneGiven(woodfisher, [W], G, unstructured(1 / 12), { damping: 0.1 });
    const [f, change] = [fisherOf(G, 0.1), difference(weights, W)];
    expect(loss(f, change) / scores[kept.indexOf(0)]).toBeCloseTo(1, 4);
    expectClose(
      apply(f, change).filter((_, j) => kept[j]),
      Array(11).fill(0),
    );
  });

  test('chunks of one rank by the diagonal and move nothing', () => expectDiagonalRanking(woodfisher));

  test.each(['absolute', 'mean'])('zero gradients give magnitude pruning, with %s damping', async (dampingMode) => {
    const { weights } = await pruneGiven(woodfisher, [W], [Array(12).fill(0)], unstructured(0.5), { dampingMode });
    expect(weights).toEqual([...solve('magnitude', matrix([W])).core.data]);
  });

  const opposed = [G[0], G[0].map((value) => -value)];

  test('g and −g give g gᵀ as two samples, and nothing as one batch', async () => {
    const scoresWith = async (options) =>
      (await pruneGiven(woodfisher, [W], opposed, unstructured(0.5), { damping: 1, ...options })).scores;
    const inverse = woodburyInverse([G[0]], 1);
    expectClose(
      await scoresWith({}),
      W.map((w, q) => (w * w) / (2 * inverse[q][q])),
    );
    expectClose(
      await scoresWith({ gradients: 1, gradientBatch: 2 }),
      W.map((w) => (w * w) / 2),
    );
  });

  test('WoodTaylor is WoodFisher at a mean gradient of zero, and else finds the constrained minimum', async () => {
    const run = (gradients, taylor) =>
      pruneGiven(woodfisher, [W], gradients, unstructured(1 / 12), { damping: 0.1, taylor });
    expectClose((await run(opposed, true)).weights, (await run(opposed, false)).weights);

    const { weights, kept } = await run(G, true);
    const [f, mean] = [fisherOf(G, 0.1), flip(G).map((column) => sum(column) / G.length)];
    const minima = W.map((w, q) => {
      const rest = (values) => values.filter((_, j) => j !== q);
      const change = solveSystem(rest(f).map(rest), rest(mean.map((g, j) => f[j][q] * w - g))).toSpliced(q, 0, -w);
      return { change, value: inner(mean, change) + loss(f, change) };
    });
    const best = minima.reduce((a, b) => (b.value < a.value ? b : a));
    expect(kept.indexOf(0)).toBe(minima.indexOf(best));
    expectClose(difference(weights, W), best.change);
  });

  test('ranks jointly or in each layer, and no chunk spans layers', async () => {
    const layers = [W.slice(0, 6), W.slice(6).map((w) => 100 * w)];
    const run = (ranking) =>
      pruneGiven(woodfisher, layers, G, unstructured(0.5), { damping: 0.1, blockSize: 4, ranking });
    const [joint, apart] = [await run('joint'), await run('layer')];
    const diagonal = [
      [0, 4],
      [4, 6],
      [6, 10],
      [10, 12],
    ].flatMap((chunk) => woodburyInverse(columns(G, ...chunk), 0.1).map((row, q) => row[q]));
    expectClose(
      joint.scores.map((score, q) => (2 * score * diagonal[q]) / layers.flat()[q] ** 2),
      Array(12).fill(1),
    );
    expect(joint.kept).toEqual([0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1]);
    expect(apart.kept).toEqual([
      ...withoutLowest(joint.scores.slice(0, 6), 3),
      ...withoutLowest(joint.scores.slice(6), 3),
    ]);
  });
});

describe('mfac', () => {
  test.each([12, 5, 7])('in blocks of %i, the inverse is that of the static algorithm and the dense one', (size) => {
    const gradients = G.slice(0, 5);
    const ours = inverseOf(gradients, size, 0.1);
    for (let from = 0; from < 12; from += size) {
      const block = columns(gradients, from, from + size);
      const [{ entry }, { length }] = [staticInverse(block, 0.1), block[0]];
      const part = columns(ours.slice(from, from + size), from, from + size);
      expectClose(part.flat(), tabulate(length, length, entry).flat(), 1e-10);
      expectClose(
        times(part, fisherOf(block, 0.1)).flat(),
        block[0].flatMap((_, j) => unit(length, j)),
        1e-10,
      );
    }
  });

  test('a vector orthogonal to every gradient is only divided by the damping', () => {
    expectClose(
      apply(
        inverseOf(
          [
            [1, 1, 0],
            [0, 1, 1],
          ],
          3,
          0.1,
        ),
        [1, -1, 1],
      ),
      [10, -10, 10],
      1e-10,
    );
  });

  test.each([
    ['none', 4],
    ['sum', 5],
    ['exact', 5.5],
  ])('update=%s leaves (0, 0, %d)', async (update, last) => {
    expectClose((await pruneGiven(mfac, ...TINY, { damping: 1, update })).weights, [0, 0, last]);
  });

  test('two stages to 75% pass through 50%, and what is pruned stays so', async () => {
    const { seen, weights } = await pruneGiven(mfac, [W.slice(0, 5), W.slice(5)], G, unstructured(0.75), { stages: 2 });
    expect([...seen, weights].map(zerosIn)).toEqual([0, 6, 9]);
    expect(zerosIn(weights.filter((_, j) => seen[1][j] === 0))).toBe(6);
  });

  test('blocks are cut from the survivors, and cross layers', async () => {
    const masks = [[1, 0, 1, 1, 0, 1, 1], [0], [1, 1, 0, 1]];
    const layers = [W.slice(0, 7), W.slice(7, 8), W.slice(8)];
    const alive = (values) => values.filter((_, j) => masks.flat()[j]);
    const options = { damping: 0.1, blockSize: 3 };
    const ours = await pruneGiven(mfac, layers, G, unstructured(7 / 12), options, masks);
    const joined = await pruneGiven(woodfisher, [alive(W)], G.map(alive), unstructured(3 / 8), options);
    expectClose(alive(ours.scores), joined.scores);
    expectClose(alive(ours.weights), joined.weights);
    expect(zerosIn(ours.kept)).toBe(7);
  });

  /** The direction of each step, over two parameters. */
  function directionsOf(gradients, settings, masks?) {
    const split = (row) => [matrix([row.slice(0, 5)]), matrix([row.slice(5)])];
    const parameters = split(W);
    const optimizer = mfacOptimizer(parameters, { window: 5, windowDamping: 0.1, ...settings }, masks);
    return gradients.map((gradient, index) => {
      const values = () => parameters.flatMap(({ data }) => [...data]);
      const before = values();
      optimizer.step(split(gradient), { index, rate: 0.5 });
      return difference(before, values()).map((change) => change / 0.5);
    });
  }

  test('after three windows the direction is that of the static and the dynamic algorithm on the last', () => {
    const last = G.slice(12, 17);
    const [fixed, dynamic] = [staticInverse(last, 0.1), dynamicInverse(last, 0.1)];
    const direction = directionsOf(G.slice(0, 17)).at(-1);
    expectClose(direction, fixed.product(G[16]));
    expectClose(direction, dynamic.product(G[16]));
    expectClose(times(dynamic.a, last).flat(), fixed.v.flat(), 1e-10);
  });

  test.each([0, 0.3])('with a decay of %d the first direction is g / (λ + |g|² / m)', (weightDecay) => {
    const g = G[0].map((value, j) => value + weightDecay * W[j]);
    expectClose(
      directionsOf([G[0]], { weightDecay })[0],
      g.map((value) => value / (0.1 + inner(g, g) / 5)),
    );
  });

  test('under a mask the optimizer works on the kept weights alone', () => {
    const kept = [1, 0, 1, 0, 1];
    const masked = G.map((g) => g.map((value, j) => (kept[j] === 0 ? 0 : value)));
    const directions = directionsOf(G, {}, [Uint8Array.from(kept)]);
    expectClose(directions.flat(), directionsOf(masked).flat());
    expect(directions.flatMap((direction) => [direction[1], direction[3]])).toEqual(Array(40).fill(0));
  });
});

describe('cap', () => {
  const [w8, g8] = [W.slice(0, 8), columns(G, 0, 8)];
  const UNDAMPED = { damping: 1e-12 };

  test('each pick is the best extension of the pruned set, and scores its loss', async () => {
    const { scores } = await pruneGiven(cap, [w8], g8, unstructured(0.5), { damping: 0.1, blockSize: 8 });
    const inverse = woodburyInverse(g8, 0.1);
    const lossOf = (set) => {
      const part = set.map((q) => w8[q]);
      return (
        inner(
          part,
          solveSystem(
            set.map((i) => set.map((j) => inverse[i][j])),
            part,
          ),
        ) / 2
      );
    };
    const order = [...w8.keys()].sort((a, b) => scores[a] - scores[b]);
    for (const [step, pick] of order.entries()) {
      const best = Math.min(...order.slice(step).map((q) => lossOf([...order.slice(0, step), q])));
      expect(scores[pick] / best).toBeCloseTo(1, 5);
      expect(lossOf(order.slice(0, step + 1)) / best).toBeCloseTo(1, 10);
    }
  });

  test('keeps one of two correlated weights, where WoodFisher removes both', async () => {
    const problem = [
      [[1, 1.1, 1.2]],
      gradientsFor([
        [1, 0.9, 0],
        [0.9, 1, 0],
        [0, 0, 1],
      ]),
      unstructured(2 / 3),
      UNDAMPED,
    ];
    const { scores, weights } = await pruneGiven(cap, ...problem);
    expectClose(scores, [0.095, 2.815, 0.815]);
    expectClose(weights, [0, 2, 0]);
    expect((await pruneGiven(woodfisher, ...problem)).kept).toEqual([0, 0, 1]);
  });

  test('merges blocks by their running losses', async () => {
    const options = { damping: 1, blockSize: 2 };
    const { scores, kept } = await pruneGiven(cap, [[1, 1.1, 1.3, 3]], [[0, 0, 0, 0]], unstructured(0.5), options);
    expectClose(scores, [0.5, 1.105, 0.845, 5.345]);
    expect(kept).toEqual([0, 1, 0, 1]);
  });

  test('every level is a state of the greedy pass, with no slope at the kept weights, and masks are nested', async () => {
    const [f, { states }] = [fisherOf(g8, 0.1), greedyPass(w8, woodburyInverse(g8, 0.1))];
    for (let count = 1; count < 8; count++) {
      const { weights, kept, scores } = await pruneGiven(cap, [w8], g8, unstructured(count / 8), { damping: 0.1 });
      expect(Math.max(...scores)).toBeCloseTo(loss(f, w8), 5);
      expect(kept).toEqual(states[count].map((value) => Number(value !== 0)));
      expectClose(weights, states[count]);
      expectClose(
        apply(f, difference(weights, w8)).filter((_, j) => kept[j]),
        Array(8 - count).fill(0),
      );
    }
  });

  test('1:4 leaves three zeros in each group, also in stages and after an earlier mask', async () => {
    const zerosPerGroup = ({ weights }) => [0, 4, 8].map((start) => zerosIn(weights.slice(start, start + 4)));
    const once = await pruneGiven(cap, [W], G, nm(1, 4), { damping: 0.1 });
    expect(zerosPerGroup(once)).toEqual([3, 3, 3]);
    expectClose(once.weights, greedyPass(W, woodburyInverse(G, 0.1), { group: 4, remove: 3 }).states.at(-1));
    expect((await pruneGiven(cap, [W], G, nm(1, 4), { stages: 5 })).seen.map(zerosIn)).toEqual([0, 3, 6]);
    const earlier = [0, 0, 0, 1, 1, 1, 1, 1, 1, 0, 1, 1];
    for (const fast of [false, true]) {
      expect(zerosPerGroup(await pruneGiven(cap, [W], G, nm(2, 4), { fast }, [earlier]))).toEqual([3, 2, 2]);
    }
  });

  test('blocks of one rank by the diagonal and move nothing', () => expectDiagonalRanking(cap));

  test('a block size rises to the next divisor that cuts no group, unless that is far off', () => {
    expect([blockSizeFor(432, 50, unstructured(0.5)), blockSizeFor(432, 50, nm(2, 4))]).toEqual([54, 72]);
    expect(blockSizeFor(6 * 1009, 64, unstructured(0.5))).toBe(6);
  });

  const [w48] = noise(1, 48, 3);
  const asBlocks = (row) => tabulate(8, 6, (i, j) => row[6 * i + j]);

  test("FastCAP is SparseGPT on the reshaped weights, with the blocks' summed Fisher matrix", async () => {
    const gradients = noise(5, 48, 4);
    const { weights } = await pruneGiven(cap, [w48], gradients, unstructured(0.5), { fast: true, blockSize: 6 });
    const stacked = gradients.flatMap(asBlocks);
    const expected = solve('sparsegpt', matrix(asBlocks(w48)), matrix(times(flip(stacked), stacked)));
    expectClose(weights, expected.core.data);
    expect(zerosIn(weights)).toBe(24);
  });

  test('with a diagonal matrix FastCAP prunes by W² F_jj and moves nothing', async () => {
    const gradients = tabulate(6, 48, (i, j) => (i === j ? i + 1 : 0));
    const options = { fast: true, blockSize: 6, fastDamping: 0 };
    const { weights } = await pruneGiven(cap, [w48], gradients, unstructured(0.5), options);
    const kept = withoutLowest(
      w48.map((w, j) => (w * ((j % 6) + 1)) ** 2),
      24,
    );
    expectClose(
      weights,
      w48.map((w, j) => w * kept[j]),
      1e-7,
    );
  });
});

describe('what the three share', () => {
  // With 70 gradients the blocks are summed as they come; with 3 the gradients are kept.
  test.each([
    ['joint', 70, blocksWithinLayers, () => 4, [1, 2, 4]],
    ['layer', 3, blocksWithinLayers, () => 4, [1, 1, 4]],
    ['joint', 70, blocksOfSurvivors, 5, [1, 2, 8]],
  ])(
    'less memory takes more sweeps and changes no result (%s ranking, %i gradients)',
    async (ranking, count, cut, size, expected) => {
      const layers = [0, 0, 1, 1].map((block) => ({
        block,
        weight: gaussian(3, 4, block),
        kept: new Uint8Array(12).fill(1),
      }));
      const rule = {
        ...obsRule('sum'),
        ranking,
        damping: 0.1,
        dampingMode: 'absolute',
        segments: cut(layers, size, count),
      };
      const total = sum(rule.segments.map((segment) => bytesOf(segment, count)));
      const runs = [];
      for (const budget of [total, 0.75 * total, 1]) {
        let sweeps = 0;
        async function* sweep(wanted) {
          sweeps++;
          for (const layer of wanted.toReversed()) {
            for (let batch = 0; batch < count; batch++)
              yield { batch, layer, gradient: gaussian(3, 4, 1000 * layer + batch) };
          }
        }
        const scores = layers.map(({ weight }) => zerosLike(weight));
        const stage = {
          layers,
          pattern: unstructured(0.5),
          source: { count, sweep },
          scores,
          monitor: silentMonitor,
          note() {},
        };
        runs.push({ result: await pruneStage(stage, rule, budget), sweeps });
      }
      expect(runs.map(({ sweeps }) => sweeps)).toEqual(expected);
      for (const { result } of runs) expect(result).toEqual(runs[0].result);
    },
  );

  test("in a joint ranking, a layer of little curvature is damped by the model's mean, in either layout", async () => {
    const layers = [0, 1].map((block) => ({ block, weight: matrix([[1, 2]]), kept: new Uint8Array([1, 1]) }));
    async function* sweep(wanted) {
      for (const layer of wanted) yield { batch: 0, layer, gradient: matrix([[2 * layer, 2 * layer]]) };
    }
    const segments = blocksWithinLayers(layers, () => 1, 1);
    for (const budget of [16, 8]) {
      const scores = layers.map(({ weight }) => zerosLike(weight));
      const stage = {
        layers,
        pattern: unstructured(0.5),
        source: { count: 1, sweep },
        scores,
        monitor: silentMonitor,
        note() {},
      };
      await pruneStage(
        stage,
        { ...obsRule('exact'), ranking: 'joint', damping: 1, dampingMode: 'mean', segments },
        budget,
      );
      // F is 0 + 2 in the first layer, and 4 + 4 in the second.
      expectClose(
        scores.flatMap(({ data }) => [...data]),
        [1, 4, 4, 16],
      );
    }
  });

  test('summed blocks give the scores of the recurrence', async () => {
    const gradients = noise(70, 12, 6);
    const { scores } = await pruneGiven(woodfisher, [W], gradients, unstructured(0.5), { damping: 0.1 });
    expectClose(
      scores,
      woodburyInverse(gradients, 0.1).map((row, q) => W[q] ** 2 / (2 * row[q])),
    );
  });

  test('a joint ranking removes an exact count, and ties go to the earlier layer', () => {
    const layers = noise(4, 50, 5).map((row) => Float32Array.from(row, (value) => 1 + Math.round(4 * value) / 2 ** 12));
    const sorted = layers
      .flatMap((row, layer) => [...row].map((score) => ({ score, layer })))
      .sort((a, b) => a.score - b.score);
    for (const remove of [0, 1, 77, 100, 199, 200]) {
      const expected = layers.map((_, at) => sorted.slice(0, remove).filter(({ layer }) => layer === at).length);
      expect(jointCounts(4, (layer) => layers[layer], remove)).toEqual(expected);
    }
  });

  test("stages and rounds follow each paper's schedule", () => {
    const course = (pruner, method, target, rounds, stages) =>
      courseOf(pruner(method.options.parse({})), 0, target, { rounds, stages }).flat();
    expectClose(course(woodFisherPruner, woodfisher, 0.9, 1, 3), [0.5, 0.8, 0.9]);
    expectClose(course(woodFisherPruner, woodfisher, 0.85, 3, 1), [0.05, 0.75, 0.85]);
    expectClose(course(mfacPruner, mfac, 0.875, 3, 1), [0.5, 0.75, 0.875]);
    expectClose(course(capPruner, cap, 0.6, 1, 3), [0.2, 0.4, 0.6]);
    expectClose(course(capPruner, cap, 0.9, 6, 1), [0.4, 0.5, 0.6, 0.75, 0.8, 0.9]);
    expectClose(course(capPruner, cap, 0.3, 2, 1), [0.15, 0.3]);
  });

  test('a damping that is lost in rounding is raised, with a warning', async () => {
    const { weights, warnings } = await pruneGiven(cap, [W], G.slice(0, 2), unstructured(0.5), { damping: 1e-30 });
    expect(warnings[0]).toMatch(/damping was lost in rounding/);
    expect(weights.every(Number.isFinite)).toBe(true);
  });

  test.each([false, true])('gradients that are not finite are refused (fast: %s)', async (fast) => {
    const run = pruneGiven(cap, [W], [W.with(3, Number.NaN)], unstructured(0.5), { fast });
    await expect(run).rejects.toThrow(/gradients on the calibration data are not finite/);
  });

  test('a block too large for one allocation is refused before any gradient is taken', () => {
    const layers = [{ kept: new Uint8Array(2 ** 20) }];
    expect(() => blocksWithinLayers(layers, () => 2 ** 20, 1024)).toThrow(/Lower blockSize or gradients/);
  });
});
