import { beforeAll, describe, expect, it } from 'vitest';
import { Cancelled } from '../../src/base/errors';
import { setThreads } from '../../src/linalg/addon';
import { countKept } from '../../src/linalg/elementwise';
import { countDifferent } from '../../src/linalg/masked';
import { zerosLike } from '../../src/linalg/matrix';
import { noiseMatrix } from '../../src/linalg/noise';
import { refusalOf, resolveChain } from '../../src/methods/chain';
import { gatedLoss } from '../../src/methods/leap';
import { temperaturesAt } from '../../src/methods/susi';
import { seedFor } from '../../src/methods/training/loop';
import { gaussian, maxDifference, nm, toRows, unstructured } from '../support/layers';
import { flip, minus, sum, tabulate, times } from '../support/plain';
import { centralDifferences, groupsOf, sigmoid } from './masks-plain';
import { toyJob, trainToy } from './masks-toy';

/** A model whose loss is always zero. */
const FLAT = {
  loss: async () => 0,
  gradients: async (weights) => ({ loss: 0, gradients: weights.map((weight) => zerosLike(weight)) }),
};
const SHORT = { iterations: 12 };
const scoresOf = ({ scores }) => scores.flatMap(({ data }) => [...data]);

beforeAll(() => setThreads(1));

describe.each([
  ['susi', { iterations: 200, start: 'magnitude' }],
  ['susi', { iterations: 300, start: 'magnitude', straightThrough: true }],
  ['leap', { iterations: 200, start: 'magnitude' }],
  ['maskpro', { iterations: 1500, start: 'magnitude' }],
  [
    'hyperprune',
    { iterations: 100, start: 'magnitude', priorSteps: 30, priorGroups: 256, learningRate: 0.01, keepBetter: false },
  ],
])('%s with %o', (id, options) => {
  it('lowers the loss of its starting mask, and changes no kept weight', async () => {
    const { results, layers, before, after } = await trainToy(id, { options });
    expect(after).toBeLessThan(0.95 * before);
    for (const [at, { core, mask }] of results.entries()) {
      expect(
        maxDifference(
          core.data,
          layers[at].weight.data.map((value, j) => value * mask.kept[j]),
        ),
      ).toBe(0);
    }
  });

  it('resumes a cancelled run to the same scores, which follow the seed', async () => {
    const spec = { options: { ...options, ...SHORT } };
    const broken = { saved: [], cancelAt: 7 + (options.priorSteps ?? 0) };
    await expect(trainToy(id, spec, broken)).rejects.toThrow(Cancelled);
    const whole = scoresOf(await trainToy(id, spec));
    expect(scoresOf(await trainToy(id, spec, { saved: broken.saved }))).toEqual(whole);
    expect(scoresOf(await trainToy(id, { ...spec, seed: 1 }))).not.toEqual(whole);
  });
});

describe.each(['susi', 'maskpro', 'hyperprune'])('%s at N:M', (id) => {
  const options = id === 'hyperprune' ? { ...SHORT, priorSteps: 2, priorGroups: 64 } : SHORT;

  it.each([nm(1, 4), nm(2, 8), nm(4, 8)])('keeps $keep of each $of', async (pattern) => {
    const { masks } = await trainToy(id, { pattern, options });
    expect(new Set(masks.flatMap((kept) => groupsOf(kept, pattern.of).map(sum)))).toEqual(new Set([pattern.keep]));
  });

  it('refuses a start of another pattern, and a pattern that removes nothing', async () => {
    const { method, job } = toyJob(id, { options });
    await expect(method.run({ ...job, pattern: nm(4, 8) })).rejects.toThrow('only a mask of its own pattern, 4:8');
    expect(refusalOf(resolveChain({ methods: [id], pattern: nm(4, 4) }), job.layers[0])).toMatch('nothing to choose');
  });
});

it.each([
  ['maskpro', nm(12, 16), 'at most 8'],
  ['hyperprune', nm(8, 16), 'at most 256 patterns'],
])('%s refuses a pattern that is too large for it', (id, pattern, clause) => {
  expect(refusalOf(resolveChain({ methods: [id], pattern }), { rows: 4, cols: 16 })).toMatch(clause);
});

describe('susi', () => {
  it('anneals both temperatures geometrically', () => {
    const { options } = toyJob('susi', { options: { preset: 'paper' } }).job;
    const halfway = temperaturesAt(750 / 2000, options);
    expect(halfway.tau).toBeCloseTo(0.2236, 4);
    expect(halfway.lambda).toBeCloseTo(0.04472, 5);
    expect(temperaturesAt(0.9, options)).toEqual({ tau: 0.05, lambda: 0.002 });
  });

  it("starts the paper's run from small random logits, and learns from there", async () => {
    const untrained = await trainToy('susi', { options: { preset: 'paper', iterations: 1 } }, { model: FLAT });
    expect(untrained.starts).toEqual([undefined, undefined]);
    expect(Math.hypot(...scoresOf(untrained)) / Math.sqrt(512)).toBeCloseTo(0.01, 2);
    const trained = await trainToy('susi', { options: { preset: 'paper', iterations: 200, learningRate: 0.01 } });
    expect(trained.after).toBeLessThan(untrained.after / 2);
  });
});

describe('leap', () => {
  const step = { index: 0, total: 10, batch: [0, 1], seed: 5 };
  /** The penalties alone, with gates that the logits hold at `open(layer, index)`. */
  const penalties = async (options, open, { index = 0, scale = 1 } = {}) => {
    const weights = [gaussian(10, 10, 1, scale), gaussian(10, 10, 2, scale)];
    const { job } = toyJob(
      'leap',
      { options: { tauStart: 1e7, tauEnd: 1e7, alphaStart: 1e7, alphaEnd: 1e7, ...options } },
      { weights, model: FLAT },
    );
    const logitOf = (gate) => Math.max(-50, Math.min(50, Math.log(gate / (1 - gate))));
    const logits = weights.map((like, layer) => ({ ...like, data: like.data.map(() => logitOf(open[layer])) }));
    return (await gatedLoss(job, logits)({ ...step, index })).loss;
  };

  it("starts from nearly all of Wanda's mask, and warns if it ends there", async () => {
    const options = { iterations: 1, learningRate: 1e-9, exactBudget: false };
    const run = await trainToy('leap', { options }, { weights: [gaussian(300, 300, 1)], model: FLAT });
    expect(1 - countDifferent(run.masks[0], run.starts[0]) / 90_000).toBeCloseTo(0.99865, 3);
    expect(sum(scoresOf(run).filter((_, at) => run.starts[0][at])) / 45_000).toBeCloseTo(0.042, 3);
    expect(run.warnings).toEqual([expect.stringContaining('differs from the starting mask in only 0.1%')]);
  });

  it.each(['model', 'block'])('has the gradient of its whole loss, with a budget for each %s', async (budget) => {
    const weights = [gaussian(4, 4, 1, 0.5), gaussian(4, 4, 2, 0.5)];
    const { job, toy } = toyJob('leap', { pattern: unstructured(0.7), options: { budget } }, { weights });
    const logits = [gaussian(4, 4, 3, 0.02), gaussian(4, 4, 4, 0.02)];
    const { loss, gradients } = await gatedLoss(job, logits)({ ...step, index: 2 });

    const [alpha, tau, reward] = [25 + 0.2 * 325, 4 - 0.2 * 3.95, 0.8 * 10];
    const x = toRows((await toy.enter(step.batch)).x);
    const output = (all) => all.reduce((y, w) => times(y, flip(tabulate(4, 4, (i, j) => w[4 * i + j] + (i === j)))), x);
    const dense = weights.map(({ data }) => [...data]);
    const noise = weights.map((like, at) => noiseMatrix(like, { law: 'logistic', key: seedFor(5, at) }, 1).data);
    const norms = (all) => sum(all.map((w) => Math.hypot(...w)));
    const plain = (point) => {
      const gates = groupsOf(point, 16).map((p, at) =>
        p.map((logit, j) => sigmoid((alpha * logit + noise[at][j]) / tau)),
      );
      const gated = gates.map((m, at) => m.map((gate, j) => gate * dense[at][j]));
      const errors = minus(output(gated), output(dense)).flat();
      const misses = (budget === 'model' ? [gates.flat()] : gates).map((m) => Math.abs(sum(m) / m.length - 0.3));
      return (
        sum(errors.map((error) => error ** 2)) / errors.length +
        7 * sum(misses) -
        (reward * norms(gated)) / norms(dense)
      );
    };
    const point = logits.flatMap(({ data }) => [...data]);
    expect(loss).toBeCloseTo(plain(point), 4);
    expect(maxDifference(scoresOf({ scores: gradients }), centralDifferences(plain, point, 1e-6))).toBeLessThan(1e-4);
  });

  it('lets layers trade density, unless each block has its own budget', async () => {
    expect(await penalties({ weightReward: 0 }, [0.2, 0.8])).toBeCloseTo(0, 4);
    expect(await penalties({ weightReward: 0, budget: 'block' }, [0.2, 0.8])).toBeCloseTo(0.6 * 7, 4);
  });

  it('rewards the kept share of the norms, at any scale, and less as the run goes on', async () => {
    const options = { densityPenalty: 0 };
    expect(await penalties(options, [1, 1])).toBeCloseTo(-10, 4);
    expect(await penalties(options, [0.5, 0.5])).toBeCloseTo(-5, 4);
    expect(await penalties(options, [0.5, 0.5], { scale: 10 })).toBeCloseTo(-5, 4);
    expect(await penalties(options, [0.5, 0.5], { index: 10 })).toBeCloseTo(0, 9);
  });

  it('reaches its budget by its penalties alone, and keeps the larger weights', async () => {
    const weight = gaussian(64, 64, 1);
    const spec = { pattern: unstructured(0.6), options: { iterations: 400, start: 'none', exactBudget: false } };
    const {
      masks: [kept],
      notes,
    } = await trainToy('leap', spec, { weights: [weight], model: FLAT });
    expect(Math.abs(notes.learnedDensity[0] - 0.4)).toBeLessThan(0.02);
    expect(countKept(kept) / 4096).toBe(notes.learnedDensity[0]);
    const meanSize = (bit) =>
      sum(weight.data.map((w, j) => Math.abs(w) * (kept[j] === bit))) / kept.filter((k) => k === bit).length;
    expect(meanSize(1)).toBeGreaterThan(2 * meanSize(0));
  });

  it('meets the budget exactly, over the model or in each block', async () => {
    const counts = async (budget) =>
      (await trainToy('leap', { pattern: unstructured(0.6), options: { ...SHORT, budget } })).masks.map(countKept);
    expect(sum(await counts('model'))).toBe(512 - 307);
    expect(await counts('block')).toEqual([103, 103]);
  });
});

describe('maskpro', () => {
  const options = { iterations: 40, startLogit: 4, learningRate: 5 };

  it.each([
    ['tracker', true],
    ['residual', true],
    ['vanilla', false],
  ])("with the %s estimator, ignoring a constant in each batch's loss is %s", async (estimator, ignored) => {
    const { toy } = toyJob('maskpro');
    const model = { loss: async (weights, batch) => (await toy.loss(weights, batch)) + batch[0] };
    const spec = { options: { ...options, estimator } };
    const gap = maxDifference(
      scoresOf(await trainToy('maskpro', spec)),
      scoresOf(await trainToy('maskpro', spec, { model })),
    );
    expect(gap < 1e-4).toBe(ignored);
  });

  it('moves by the residual less the tracker, which is updated afterwards', async () => {
    // Every draw has a residual of 1, so the second step is weighed by 1 − δ = α.
    const scores = async (more) => {
      let calls = 0;
      const model = { loss: async () => ++calls % 2 };
      return scoresOf(await trainToy('maskpro', { options: { ...options, learningRate: 0.01, ...more } }, { model }));
    };
    const first = await scores({ iterations: 1, smoothing: 0.25 });
    const second = async (more) => (await scores({ iterations: 2, ...more })).map((logit, at) => logit - first[at]);
    const [tracked, plain] = [await second({ smoothing: 0.25 }), await second({ estimator: 'residual' })];
    expect(Math.max(...plain)).toBeGreaterThan(1e-3);
    expect(
      maxDifference(
        tracked,
        plain.map((shift) => shift / 4),
      ),
    ).toBeLessThan(1e-6);
  });

  it("takes only the mask of SparseGPT's result, and returns it if no draw differs in loss", async () => {
    const run = await trainToy('maskpro', { options: { ...SHORT, start: 'sparsegpt' } }, { model: FLAT });
    expect(run.masks).toEqual(run.starts);
    expect(run.after).toBe(run.before);
  });

  it('ends with the best of some draws if asked to', async () => {
    const frozen = { iterations: 1, startLogit: 6, learningRate: 1e-9, start: 'magnitude' };
    const { before, after } = await trainToy('maskpro', { options: { ...frozen, finalDraws: 30 } });
    expect(after).toBeLessThan(before);
  });

  it("measures against a draw once that has half of the start's loss", async () => {
    const calls = async (renewBaseline) => {
      let count = 0;
      const model = { loss: async () => (++count === 2 ? 3 : 1) };
      await trainToy('maskpro', { options: { ...options, iterations: 3, batchSize: 8, renewBaseline } }, { model });
      return count;
    };
    expect([await calls(false), await calls(true)]).toEqual([4, 5]);
  });
});
