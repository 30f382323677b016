// Targeted low-rank refinement (Shen, Tang, Luo, Sun, Hu and Cao, 2025): move the kept weights so that L = W − S
// is close to rank k. This is matrix completion: L is pinned to W off the mask, and free on it.
import * as z from 'zod';
import { Adam } from '../linalg/adam';
import { multiplyInto } from '../linalg/dense';
import { addScaledInPlace, maskInPlace, subtract } from '../linalg/elementwise';
import { pinEntries } from '../linalg/low-rank';
import { copyOf, type Matrix, type Shape, zerosLike } from '../linalg/matrix';
import { exactSvdFlops, expandInto, leading, SvdTracker, trackedSvdFlops, truncatedSvd } from '../linalg/svd';
import { cappedRank, factorsOf, noFactors, rankFor } from './low-rank';
import { defineMethod, HALF_SPARSE, type Job, patternOf } from './method';
import { maskFromScores } from './pattern';
import type { Mask } from './result';
import { energy, relativeError } from './statistics';
import { wandaScores } from './wanda';

const PAPER_RANK = 128;
const DEFAULT_ROUNDS = { rising: 50, fixed: 50, 'zero-shot': 0, pcp: 100 };
const ENOUGH_OF_SPECTRUM = 0.99;
const PCP = { firstRate: 1e-2, lastRate: 1e-3, decay: 0.01 };

const options = z.object({
  variant: z
    .enum(['rising', 'fixed', 'zero-shot', 'pcp'])
    .default('rising')
    .describe("The rank rises from 1 or stays fixed; or the paper's baselines, one SVD and masked robust PCA."),
  iterations: z.number().int().min(0).optional().describe('Rounds: 50, or 100 for pcp.'),
  scores: z.enum(['magnitude', 'wanda']).default('magnitude').describe('What chooses the mask if no earlier step has.'),
  ranking: z.enum(['matrix', 'row']).default('row').describe('Rank the whole matrix, or each row by itself.'),
  exactSvd: z.boolean().default(false).describe('Take a full SVD in every round, instead of updating the last one.'),
  earlyStop: z.boolean().default(false).describe('Stop once the rank holds 99% of the spectrum. Takes full SVDs.'),
});

type Options = z.output<typeof options>;

function roundsOf({ variant, iterations }: Options): number {
  return variant === 'zero-shot' ? 0 : (iterations ?? DEFAULT_ROUNDS[variant]);
}

/** The rank of each round, rising from 1 as in the authors' code. */
export function rankSchedule({ rows, cols }: Shape, rank: number, options: Options): number[] {
  const rounds = roundsOf(options);
  const rising = (t: number): number => 1 + Math.floor(((rank - 1) * t) / Math.max(rounds - 1, 1));
  return Array.from({ length: rounds }, (_, t) =>
    Math.min(options.variant === 'fixed' ? rank : rising(t), rows - 1, cols - 1),
  );
}

const sum = (values: Float64Array): number => values.reduce((total, value) => total + value, 0);

/** Algorithm 1, where S += P ∘ (L − L_r) comes to L = L_r on the mask. */
function complete({ weight, options, monitor }: Job<Options>, rest: Matrix, kept: Uint8Array, rank: number): Matrix {
  const ranks = rankSchedule(weight, rank, options);
  const tracker = new SvdTracker(rank);
  const total = energy(weight);
  for (const [round, r] of ranks.entries()) {
    monitor.progress((0.9 * round) / ranks.length);
    if (monitor.shouldStop()) break;
    const exact =
      options.earlyStop || options.exactSvd ? truncatedSvd(rest, options.earlyStop ? rest.rows : r) : undefined;
    const top = exact ? leading(exact, r) : tracker.next(rest, r);
    monitor.loss(round, relativeError(pinEntries(expandInto(rest, top), weight, kept), total));
    if (exact && options.earlyStop && sum(top.values) > ENOUGH_OF_SPECTRUM * sum(exact.values)) break;
  }
  return rest;
}

/** Eq. 5: min ‖L‖_* + λ ‖W − L‖₁ over the free entries of L, by AdamW on a subgradient. Returns the best L seen. */
function pursue({ weight, options, monitor }: Job<Options>, rest: Matrix, kept: Uint8Array): Matrix {
  const steps = roundsOf(options);
  const lambda = 1 / Math.sqrt(Math.max(weight.rows, weight.cols));
  const adam = new Adam(rest);
  const gradient = zerosLike(rest);
  const best = copyOf(rest);
  let bestLoss = Number.POSITIVE_INFINITY;
  for (let step = 0; ; step++) {
    monitor.progress(step / (steps + 2));
    const { left, values, right } = truncatedSvd(rest, rest.rows);
    multiplyInto(gradient, left, right, { transposeA: true });
    let loss = sum(values);
    for (let i = 0; i < kept.length; i++) {
      const sparse = weight.data[i] - rest.data[i];
      loss += lambda * Math.abs(sparse);
      gradient.data[i] -= lambda * Math.sign(sparse);
    }
    monitor.loss(step, loss);
    if (loss < bestLoss) best.data.set(rest.data);
    bestLoss = Math.min(loss, bestLoss);
    if (step === steps || monitor.shouldStop()) return best;
    const rate = PCP.lastRate + ((PCP.firstRate - PCP.lastRate) * (1 + Math.cos((Math.PI * step) / steps))) / 2;
    addScaledInPlace(rest, copyOf(rest), -rate * PCP.decay);
    adam.step(maskInPlace(gradient, kept), rate);
    pinEntries(rest, weight, kept);
  }
}

function maskOf(job: Job<Options>): Mask {
  const { previous, weight, options } = job;
  if (previous?.mask) {
    if (job.pattern !== HALF_SPARSE)
      job.monitor.warn('targeted-low-rank keeps the earlier mask, so it ignored the sparsity or pattern.');
    return previous.mask;
  }
  const scores = options.scores === 'wanda' ? wandaScores(weight, job.statistics.diagonal) : weight;
  return maskFromScores(scores, patternOf(job), options.ranking);
}

export const targetedLowRank = defineMethod({
  id: 'targeted-low-rank',
  title: 'Targeted low-rank refinement',
  summary: 'Adds low-rank factors to a pruned layer, and moves the kept weights to suit them. Needs no calibration.',
  kind: 'refine',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE, rank: PAPER_RANK },
  options,
  accepts: ['mask'],
  iterative: true,
  needs: ({ options }) => (options.scores === 'wanda' ? 'norms' : 'weights'),
  produces: () => ['mask', 'lowRank'],
  cost(layer, { rank = PAPER_RANK, options }) {
    const size = layer.rows * layer.cols;
    const exact = exactSvdFlops(layer);
    const capped = cappedRank(layer, rank, PAPER_RANK);
    const round = (r: number): number => {
      if (options.variant === 'pcp') return exact + (4 * Math.min(layer.rows, layer.cols) + 1000) * size;
      return (options.exactSvd || options.earlyStop ? exact : trackedSvdFlops(layer, r, capped)) + (2 * r + 100) * size;
    };
    const ranks = rankSchedule(layer, capped, options);
    return {
      flops: ranks.reduce((flops, r) => flops + round(r), 2 * exact + 1000 * size),
      bytes: 36 * size + 32 * Math.min(layer.rows, layer.cols) ** 2,
    };
  },
  run(job) {
    const { weight, previous } = job;
    const rank = rankFor(job, job.rank ?? PAPER_RANK, PAPER_RANK);
    job.note('rank', rank);
    const mask = maskOf(job);
    const pruned = previous?.mask ? previous.core : maskInPlace(copyOf(weight), mask.kept);
    if (rank === 0) return { core: pruned, mask, lowRank: noFactors(weight) };
    if (pruned.data.some((value, i) => mask.kept[i] && value !== weight.data[i])) {
      job.monitor.warn(
        "targeted-low-rank fits the weights alone, which undoes the earlier step's fit to the inputs. Follow it with optima.",
      );
    }
    const rest = (job.options.variant === 'pcp' ? pursue : complete)(job, subtract(weight, pruned), mask.kept, rank);
    const core = maskInPlace(subtract(weight, rest), mask.kept);
    return { core, mask, lowRank: factorsOf(truncatedSvd(rest, rank)) };
  },
});
