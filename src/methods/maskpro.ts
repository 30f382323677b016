// MaskPro (Sun, Zhang, Yu, Zhang, Shen and Tao, 2025): draw N:M masks from per-weight logits, and move the logits by
// a policy gradient. It needs forward passes alone.
import * as z from 'zod';
import { type Matrix, zeros, zerosLike } from '../linalg/matrix';
import { favourKeptInPlace } from '../linalg/noise';
import { addScoresInPlace, drawSubsets, likeliestSubsets, MOST_SCORED } from '../linalg/subsets';
import {
  frozenResults,
  groupsOf,
  LEARNED_MASK,
  maskedInto,
  nothingToChoose,
  PRUNERS,
  startingGroups,
  startOption,
  warnIfHardlyChanged,
} from './learned-mask';
import { TWO_OF_FOUR } from './method';
import { seedFor, train } from './training/loop';
import { defineModelMethod, type ModelJob } from './training/method';
import type { Batch } from './training/model';
import { batchSizeOf, loopOptions, teacherShareOption, trainingCost } from './training/options';

const USUAL_TOKENS = 256;
const SPREAD_MEMORY = 0.98;

const loop = loopOptions(4000);

const options = z.object({
  ...loop,
  batchSize: loop.batchSize.describe('Samples in each step. By default, windows of 256 tokens in all, or 32 images.'),
  learningRate: z
    .number()
    .positive()
    .optional()
    .describe('A constant rate. By default it follows the spread of the losses.'),
  start: startOption(PRUNERS, 'wanda'),
  startLogit: z
    .number()
    .positive()
    .optional()
    .describe('C, the logit of the weights that the start keeps. By default ln(0.3 · iterations), and at least 6.'),
  smoothing: z.number().min(0).lt(1).default(0.95).describe("α, the tracker's memory."),
  estimator: z
    .enum(['tracker', 'residual', 'vanilla'])
    .default('tracker')
    .describe("Weigh a draw by its loss less the start's and the tracker, less the start's alone, or as it is."),
  sampler: z.enum(['gumbel', 'normal']).default('gumbel').describe('The noise of a draw. Only gumbel is exact.'),
  renewBaseline: z
    .boolean()
    .default(false)
    .describe("A draw with half of the start's loss takes its place as the baseline."),
  finalDraws: z.number().int().min(0).default(0).describe('Draws that compete with the likeliest mask at the end.'),
  teacherShare: teacherShareOption(1),
});

type MaskProJob = ModelJob<z.output<typeof options>>;
type Masks = readonly Uint8Array[];

/** A 2:4 group leaves the start with a chance of 3 exp(−C), so this gives it ten trials. */
function startLogitOf({ startLogit, iterations }: MaskProJob['options']): number {
  return startLogit ?? Math.max(Math.log(0.3 * iterations), 6);
}

/** The default rate times the spread of r − δ. Noise adds up as the root of a group's trials. */
function usualShift(options: MaskProJob['options']): number {
  return Math.min(0.43 / Math.sqrt(options.iterations * Math.exp(-startLogitOf(options))), 0.7);
}

/** The logits, the masks last drawn from them, and the losses of masks. */
class Policy {
  readonly logits: Matrix[];
  readonly drawn: Masks;
  /** m0 */
  readonly baseline: Masks;
  private readonly masked: Matrix[];
  /** f0, by the first sample of each of the fixed batches. */
  private readonly baselineLosses = new Map<number, number>();

  constructor(private readonly job: MaskProJob) {
    const startLogit = startLogitOf(job.options);
    this.baseline = startingGroups(job, 'maskpro').map((kept) => (kept as Uint8Array).slice());
    this.logits = job.layers.map(({ rows, cols }, at) =>
      favourKeptInPlace(zeros(rows, cols), this.baseline[at], startLogit),
    );
    this.drawn = this.baseline.map(({ length }) => new Uint8Array(length));
    this.masked = this.logits.map((logits) => zerosLike(logits));
  }

  draw(seed: number): Masks {
    const { job } = this;
    return this.logits.map((logits, at) => {
      const noise = { law: job.options.sampler, key: seedFor(seed, at) };
      return drawSubsets(logits, { groups: groupsOf(job), scale: 1, noise }, this.drawn[at]);
    });
  }

  lossOf(masks: Masks, batch: Batch): Promise<number> {
    const { layers, model, options } = this.job;
    for (const [at, { weight }] of layers.entries()) maskedInto(this.masked[at], weight, masks[at]);
    return model.loss(this.masked, batch, { teacherShare: options.teacherShare });
  }

  /** The loss of a new draw, and what it is measured against. */
  async trial(seed: number, batch: Batch): Promise<{ loss: number; baseline: number }> {
    const loss = await this.lossOf(this.draw(seed), batch);
    if (this.job.options.estimator === 'vanilla') return { loss, baseline: 0 };
    const baseline = this.baselineLosses.get(batch[0]) ?? (await this.lossOf(this.baseline, batch));
    this.baselineLosses.set(batch[0], baseline);
    return { loss, baseline };
  }

  renewBaseline(): void {
    for (const [at, kept] of this.drawn.entries()) this.baseline[at].set(kept);
    this.baselineLosses.clear();
  }
}

/** More steps serve it better than larger batches. */
function batchSizeFor(asked: number | undefined, samples: number, length?: number): number {
  return batchSizeOf(asked ?? (length && Math.ceil(USUAL_TOKENS / length)), samples, length);
}

async function bestOfDraws(job: MaskProJob, policy: Policy): Promise<Masks> {
  const { finalDraws } = job.options;
  const likeliest = policy.logits.map((logits) => likeliestSubsets(logits, groupsOf(job)));
  if (finalDraws === 0) return likeliest;
  let best = { masks: likeliest, loss: await policy.lossOf(likeliest, job.model.training) };
  for (let draw = 0; draw < finalDraws; draw++) {
    job.monitor.progress(1, `Final draw ${draw + 1} of ${finalDraws}`);
    const masks = policy.draw(seedFor(job.seed, ~draw));
    const loss = await policy.lossOf(masks, job.model.training);
    if (loss < best.loss) best = { masks: masks.map((kept) => kept.slice()), loss };
  }
  return best.masks;
}

export const maskpro = defineModelMethod({
  ...LEARNED_MASK,
  id: 'maskpro',
  title: 'MaskPro',
  summary: 'Improves an N:M mask by trying random changes to it. Needs no gradients, but very many steps.',
  patterns: ['n:m'],
  settings: { pattern: TWO_OF_FOUR },
  options,
  paper: {
    iterations: 10_000,
    batchSize: 32,
    learningRate: 50,
    start: 'sparsegpt',
    startLogit: 10,
    smoothing: 0.99,
    teacherShare: 0,
  },
  needs: () => 'weights',
  runs: () => 'outputs',
  refuse: (_, request) =>
    groupsOf(request).keep > MOST_SCORED
      ? `it keeps at most ${MOST_SCORED} weights of a group`
      : nothingToChoose(groupsOf(request)),
  cost(size, request) {
    const { iterations, finalDraws } = request.options;
    const { keep, of } = groupsOf(request);
    const batchSize = batchSizeFor(request.options.batchSize, size.samples, size.length);
    const batches = Math.floor(size.samples / batchSize);
    // Each batch is also run once under the starting mask, and once by the dense model.
    const steps = iterations + 2 * Math.min(batches, iterations) + (finalDraws && (finalDraws + 1) * batches);
    const flopsPerWeight = 500 + (35 * keep * 2 ** keep) / of;
    return trainingCost(size, { iterations: steps, batchSize }, { forwardOnly: true, flopsPerWeight, copies: 3 });
  },
  async run(job) {
    const { learningRate, estimator, smoothing, renewBaseline } = job.options;
    const groups = groupsOf(job);
    const policy = new Policy(job);
    const batchSize = batchSizeFor(job.options.batchSize, job.model.training.length, job.model.length);
    /** δ, and the running mean of (r − δ)². */
    const [tracker, squares] = [new Float64Array(1), new Float64Array(1)];
    let last = { loss: 0, baseline: 0 };
    await train(
      job,
      { ...job.options, batchSize, learningRate: learningRate ?? usualShift(job.options), fixedBatches: true },
      {
        async measure({ seed, batch }) {
          last = await policy.trial(seed, batch);
          return { loss: last.loss, gradients: [] };
        },
        // The gradient, (r − δ) ∇ log P, is added where it is computed and never stored.
        optimizer: {
          state: [squares, ...policy.logits.map(({ data }) => data)],
          step(_, { index, rate }) {
            const advantage = last.loss - last.baseline - tracker[0];
            // No constant rate suits every model: one too low returns the start, and one too high feeds its own noise.
            squares[0] += (1 - SPREAD_MEMORY) * (advantage ** 2 - squares[0]);
            const spread = learningRate ? 1 : Math.sqrt(squares[0] / (1 - SPREAD_MEMORY ** (index + 1))) || 1;
            for (const [at, logits] of policy.logits.entries()) {
              addScoresInPlace(logits, policy.drawn[at], groups, (-rate * advantage) / spread);
            }
          },
        },
        state: [tracker, ...(renewBaseline ? policy.baseline : [])],
        afterStep() {
          if (estimator === 'tracker') tracker[0] += (1 - smoothing) * (last.loss - last.baseline - tracker[0]);
          if (!renewBaseline || last.loss >= last.baseline / 2) return;
          policy.renewBaseline();
          tracker[0] = 0;
        },
      },
    );
    const masks = await bestOfDraws(job, policy);
    warnIfHardlyChanged(
      job,
      masks,
      'MaskPro needs thousands of steps. Raise iterations, or use susi if the model has gradients.',
    );
    return { results: frozenResults(job, masks, groups), scores: policy.logits };
  },
});
