// HASSLE-free (Makni, Behdin, Xu, Ponomareva and Mazumder, 2025): W ≈ S + B A under the full Gram matrix, by pruning
// W − B A and fitting the factors to W − S in turn. Damping, start and step sizes are those of the authors' code.
import * as z from 'zod';
import { type Monitor, partOf, silentMonitor } from '../base/monitor';
import { choleskyInPlace, multiply, multiplyInto } from '../linalg/dense';
import { addScaledInPlace, columnSquares, maskInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix, type Shape } from '../linalg/matrix';
import { exactSvdFlops, trackedSvdFlops } from '../linalg/svd';
import { ADMM_DEFAULTS, admmFlops, type Pruned } from './admm';
import { alpsPrune } from './alps';
import { type Damping, dampedGram, dampingOptions, deadInputs, sharedFactorization } from './damping';
import { targetOptions } from './dense-target';
import { adamFit, type FactorFit, svdFit } from './factor-fit';
import { cappedRank, rankFor } from './low-rank';
import { defineMethod, type Job, patternOf, type Request, TWO_OF_FOUR } from './method';
import { maskFromScores, type Pattern, shareOf } from './pattern';
import type { Compressed } from './result';
import { sparseGptFactor, sparseGptSweep } from './sparsegpt';
import { relativeError, Statistics } from './statistics';
import { sweepCost } from './sweep';
import { scaledCopy, unitGram } from './unit-gram';

const PAPER_RANK = 64;
/** Of W D, where the number of calibration sequences is unknown. */
const USUAL_RMS = 1;

const options = z.object({
  variant: z
    .enum(['adam', 'unscaled', 'svd', 'oats', 'data-free'])
    .default('adam')
    .describe(
      'The low-rank step: Adam as in the paper, Adam without its scaling, or the best factors by SVD (not in the ' +
        'paper). oats uses the diagonal of H alone, and data-free no H.',
    ),
  pruner: z.enum(['sparsegpt', 'alps']).default('sparsegpt').describe('The pruning step under the full H.'),
  budget: z
    .enum(['rank', 'ratio', 'rankRatio'])
    .default('rank')
    .describe(
      'Take the rank and pattern as given; take the rank from compression; or take both from it and rankRatio.',
    ),
  compression: z.number().min(0).lt(1).default(0.5).describe('With a ratio budget: the share of parameters to remove.'),
  rankRatio: z
    .number()
    .min(0)
    .lt(1)
    .default(0.3)
    .describe("With budget=rankRatio: the factors' share of what remains."),
  iterations: z.number().int().min(1).default(80).describe('Rounds of pruning and fitting.'),
  lowRankSteps: z.number().int().min(0).default(50).describe('Adam steps per round.'),
  learningRate: z.number().positive().default(0.01).describe("Adam's step size, divided by 10 + the round."),
  ownDamping: z.number().min(0).default(0.005).describe("Share of each input's own entry of H that is added too."),
  ...dampingOptions(0.005),
  ...targetOptions,
});

type Options = z.output<typeof options>;

/** The pattern and rank of a budget. The rank is negative if the pattern alone exceeds it. */
export function splitBudget({ rows, cols }: Shape, request: Request<Options>): { pattern: Pattern; rank: number } {
  const { budget, compression, rankRatio } = request.options;
  const pattern = patternOf(request);
  const size = rows * cols;
  if (budget === 'rank') return { pattern, rank: request.rank ?? PAPER_RANK };
  if (budget === 'ratio') {
    const kept = pattern.kind === 'n:m' ? (size / pattern.of) * pattern.keep : size - shareOf(pattern.sparsity, size);
    return { pattern, rank: Math.floor((shareOf(1 - compression, size) - kept) / (rows + cols)) };
  }
  const kept = shareOf((1 - rankRatio) * (1 - compression), size);
  return {
    pattern: { kind: 'unstructured', sparsity: (size - kept) / size },
    rank: shareOf(rankRatio * (1 - compression), size / (rows + cols)),
  };
}

interface Steps {
  prune(target: Matrix, round: number, monitor: Monitor): Pruned;
  readonly factors: FactorFit;
}

/** OATS and the data-free variant: both steps are exact for a diagonal H. */
function diagonalSteps(job: Job<Options>, pattern: Pattern, rank: number): Steps {
  const roots = job.options.variant === 'oats' ? job.statistics.diagonal.map(Math.sqrt) : undefined;
  const whiten = (a: Matrix): Matrix => (roots ? scaledCopy(a, roots) : a);
  return {
    prune(target) {
      const mask = maskFromScores(whiten(target), pattern, 'matrix');
      return { core: maskInPlace(copyOf(target), mask.kept), mask };
    },
    factors: svdFit(rank, whiten),
  };
}

/** Adam is not scale-free, and the step size is meant for H · 2 / sequences. Else W D gets a size usual there. */
function adamScale({ weight, statistics }: Job<Options>, scales: Float64Array): number {
  if (statistics.data.samples) return Math.sqrt(2 / statistics.data.samples);
  const squares = columnSquares(weight).reduce((sum, square, j) => sum + square * scales[j] ** 2, 0);
  return squares > 0 ? USUAL_RMS / Math.sqrt(squares / weight.data.length) : 1;
}

function factorFit(job: Job<Options>, statistics: Statistics, damping: Damping, rank: number): FactorFit {
  const { layer, options, seed } = job;
  if (options.variant === 'svd') {
    const lower = sharedFactorization('lower', statistics, damping, job.monitor, (raised) =>
      choleskyInPlace(dampedGram(statistics, raised)),
    );
    return svdFit(rank, (a) => multiply(a, lower));
  }
  const settings = { ...options, rank, seed };
  if (options.variant === 'unscaled') {
    const plain = { gram: dampedGram(statistics, damping), scales: new Float64Array(layer.cols).fill(1) };
    return adamFit(layer, plain, deadInputs(statistics), settings);
  }
  const { gram, scales } = unitGram(statistics, damping);
  const scale = adamScale(job, scales);
  return adamFit(layer, { gram, scales: scales.map((entry) => entry * scale) }, deadInputs(statistics), settings);
}

function gramSteps(job: Job<Options>, pattern: Pattern, rank: number): Steps {
  const { ownDamping, dampingMode, pruner } = job.options;
  // H_jj += a H_jj + b mean(diag H): the first term goes into the statistics, and the second is ordinary damping.
  const statistics = job.statistics.shared(`own damping ${ownDamping}`, () => {
    const gram = copyOf(job.statistics.gram);
    for (let j = 0; j < gram.rows; j++) gram.data[j * gram.cols + j] *= 1 + ownDamping;
    return new Statistics({ gram });
  });
  const damping = { damping: job.options.damping / (1 + ownDamping), dampingMode };
  const factors = factorFit(job, statistics, damping, rank);
  if (pruner === 'alps') {
    const settings = (round: number) => ({ ...ADMM_DEFAULTS, ...damping, iterations: 200, rho: 0.1 * (5 * round + 1) });
    return {
      factors,
      prune: (target, round, monitor) => alpsPrune(target, statistics, pattern, settings(round), monitor),
    };
  }
  const factor = sparseGptFactor(statistics, pattern, damping, partOf(job.monitor, 0, 0));
  return { factors, prune: (target, _, monitor) => sparseGptSweep(target, factor, pattern, monitor) };
}

function alternate(job: Job<Options>, { prune, factors }: Steps, rounds: number): Compressed {
  const { weight, monitor } = job;
  const total = factors.energy(weight);
  const work = copyOf(weight);
  let best: { result: Compressed; loss: number } | undefined;
  for (let round = 0; ; round++) {
    const part = (from: number, to: number): Monitor => ({
      ...partOf(monitor, (round + from) / rounds, (round + to) / rounds),
      loss: silentMonitor.loss,
      warn: round === 0 ? monitor.warn : silentMonitor.warn,
    });
    monitor.progress(round / rounds);
    const { core, mask } = prune(work, round, part(0, 0.5));
    work.data.set(weight.data);
    const { lowRank, loss } = factors.fit(addScaledInPlace(work, core, -1), round, part(0.5, 1));
    monitor.loss(round, relativeError(loss, total));
    // The loss is not monotone, so the best round is kept.
    if (!best || loss < best.loss) {
      best = { result: { core, mask, lowRank }, loss };
      job.note('bestRound', round);
    }
    if (round + 1 === rounds || monitor.shouldStop()) return best.result;
    work.data.set(weight.data);
    multiplyInto(work, lowRank.left, lowRank.right, { alpha: -1, accumulate: true });
  }
}

const isDiagonal = ({ variant }: Options): boolean => variant === 'oats' || variant === 'data-free';
const paperRank = ({ budget }: Options): number | undefined => (budget === 'rank' ? PAPER_RANK : undefined);

export const hassleFree = defineMethod({
  id: 'hassle-free',
  title: 'HASSLE-free',
  summary: 'Splits the layer into a sparse matrix plus low-rank factors, fitted together to its output.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: TWO_OF_FOUR, rank: PAPER_RANK },
  options,
  iterative: true,
  needs: ({ options }) => (options.variant === 'data-free' ? 'weights' : options.variant === 'oats' ? 'norms' : 'gram'),
  produces: () => ['mask', 'lowRank'],
  refuse(layer, request) {
    const { budget, compression } = request.options;
    if (budget !== 'rank' && request.rank !== PAPER_RANK) return `budget=${budget} sets the rank itself`;
    if (budget === 'rankRatio' && request.pattern !== TWO_OF_FOUR) return 'budget=rankRatio sets the sparsity itself';
    if (splitBudget(layer, request).rank >= 0) return undefined;
    return `the pattern alone keeps more than a compression of ${compression} allows`;
  },
  cost(layer, request) {
    const { rows, cols } = layer;
    const { variant, pruner, iterations, lowRankSteps } = request.options;
    const rank = Math.max(0, cappedRank(layer, splitBudget(layer, request).rank, paperRank(request.options)));
    const pruning = pruner === 'alps' ? admmFlops(layer, ADMM_DEFAULTS) : sweepCost(layer).flops;
    const underGram = isDiagonal(request.options) ? 0 : pruning + 2 * rows * cols ** 2;
    const fitting =
      variant === 'adam' || variant === 'unscaled'
        ? lowRankSteps * (rank + 4) * (2 * cols ** 2 + 4 * rows * cols + 4 * rank * (rows + cols))
        : trackedSvdFlops(layer, rank) + exactSvdFlops(layer) / iterations;
    return {
      flops: iterations * (underGram + fitting + (4 * rank + 500) * rows * cols),
      bytes: (isDiagonal(request.options) ? 0 : 20 * cols ** 2) + 48 * rows * cols,
    };
  },
  run(job) {
    const { pattern, rank: asked } = splitBudget(job.layer, job);
    const rank = rankFor(job, asked, paperRank(job.options));
    job.note('rank', rank);
    const steps = (isDiagonal(job.options) ? diagonalSteps : gramSteps)(job, pattern, rank);
    return alternate(job, steps, rank === 0 ? 1 : job.options.iterations);
  },
});
