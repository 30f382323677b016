// SpaRC, the compressor of RA-SpaRC (anonymous ICLR submission): split one parameter budget between a low-rank and
// a sparse part. The paper compresses gradients; applying it to the weights is an extension.
import * as z from 'zod';
import { type Monitor, partOf } from '../base/monitor';
import { addScaledInPlace, maskInPlace, subtract } from '../linalg/elementwise';
import { pinEntries } from '../linalg/low-rank';
import { type Matrix, type Shape, zerosLike } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import { exactSvdFlops, expandInto, leading, type Svd, SvdTracker, trackedSvdFlops } from '../linalg/svd';
import { cappedRank, factorsOf, rankFor } from './low-rank';
import { defineMethod, type Request } from './method';
import { shareOf } from './pattern';
import { energy, relativeError } from './statistics';

export const PAPER_RANK = 8;

export const sparcOptions = z.object({
  split: z
    .enum(['bisect', 'scan', 'svd', 'topk', 'half'])
    .default('bisect')
    .describe(
      'Search the rank by bisection or try every one; or give the budget to the factors, the sparse part, or each half.',
    ),
  iterations: z.number().int().min(1).default(10).describe('Rounds of refinement at the chosen rank.'),
});

type Options = z.output<typeof sparcOptions>;

/** p: what a sparsity leaves of the layer, or else the size of factors of the given rank. */
function budgetOf({ rows, cols }: Shape, { pattern }: Request<Options>, rank: () => number): number {
  return pattern?.kind === 'unstructured'
    ? rows * cols - shareOf(pattern.sparsity, rows * cols)
    : rank() * (rows + cols);
}

function mostRank({ rows, cols }: Shape, budget: number): number {
  return Math.min(Math.floor(budget / (rows + cols)), rows, cols);
}

/** Spends what the factors leave of a budget on the largest entries of M − L. */
export class Split {
  /** M − S, which is L on the mask and M off it. */
  readonly rest: Matrix;
  readonly kept: Uint8Array;
  private readonly scores: Matrix;

  /** With `allowed`, S lies inside that mask. */
  constructor(
    private readonly matrix: Matrix,
    private readonly budget: number,
    private readonly allowed?: Uint8Array,
  ) {
    this.rest = zerosLike(matrix);
    this.scores = zerosLike(matrix);
    this.kept = new Uint8Array(matrix.data.length);
  }

  /** Sets S = Top_s(M − L), and returns ‖M − L − S‖². */
  loss(lowRank: Svd): number {
    const { rows, cols, data } = this.matrix;
    const entries = Math.min(this.budget - lowRank.values.length * (rows + cols), data.length);
    this.scores.data.set(data);
    addScaledInPlace(this.scores, expandInto(this.rest, lowRank), -1);
    const { allowed, kept } = this;
    if (allowed) maskInPlace(this.scores, allowed);
    keepLargest(this.scores, data.length, data.length - entries, kept);
    if (allowed) for (let i = 0; i < kept.length; i++) kept[i] &= allowed[i];
    return pinEntries(this.rest, this.matrix, kept);
  }
}

/** The rank of least one-step loss; ties go to the higher one. Bisection assumes that the loss has one valley. */
function searchRank(split: Split, svd: Svd, scan: boolean, monitor: Monitor): number {
  const most = svd.values.length;
  const losses = new Map<number, number>();
  const lossAt = (rank: number): number => {
    monitor.progress(losses.size / (scan ? most + 1 : 2 * Math.ceil(Math.log2(most + 2))));
    const loss = losses.get(rank) ?? split.loss(leading(svd, rank));
    losses.set(rank, loss);
    return loss;
  };
  let [low, high] = [0, most];
  while (low < high) {
    const middle = scan ? low : Math.floor((low + high) / 2);
    const rival = scan ? high : middle + 1;
    if (lossAt(middle) < lossAt(rival)) high = rival - 1;
    else low = middle + 1;
  }
  return low;
}

/** M ≈ L + S, with S on `kept`. */
export interface Decomposition {
  readonly svd: Svd;
  readonly sparse: Matrix;
  readonly kept: Uint8Array;
}

/** Searches the rank, then refines L and S in turn. */
export function decompose(
  matrix: Matrix,
  budget: number,
  options: Options,
  monitor: Monitor,
  allowed?: Uint8Array,
): Decomposition {
  const most = mostRank(
    matrix,
    { topk: 0, half: budget / 2, svd: budget, scan: budget, bisect: budget }[options.split],
  );
  const split = new Split(matrix, options.split === 'svd' ? most * (matrix.rows + matrix.cols) : budget, allowed);
  const tracker = new SvdTracker(most);
  const first = tracker.next(matrix);
  const searches = options.split === 'bisect' || options.split === 'scan';
  const rank = searches ? searchRank(split, first, options.split === 'scan', partOf(monitor, 0.3, 0.6)) : most;
  const total = energy(matrix);
  const rounds = rank === 0 ? 1 : options.iterations;
  let svd = leading(first, rank);
  for (let round = 1; ; round++) {
    monitor.loss(round, relativeError(split.loss(svd), total));
    monitor.progress(0.6 + (0.4 * round) / rounds);
    if (round === rounds || monitor.shouldStop()) break;
    svd = tracker.next(split.rest, rank);
  }
  return { svd, sparse: maskInPlace(subtract(matrix, split.rest), split.kept), kept: split.kept };
}

export const sparc = defineMethod({
  id: 'sparc',
  title: 'SpaRC on the weights (an extension)',
  summary:
    'Splits one budget between low-rank factors and sparse weights. Its paper compresses gradients, not weights.',
  kind: 'prune',
  patterns: ['unstructured'],
  settings: { pattern: null, rank: PAPER_RANK },
  options: sparcOptions,
  iterative: true,
  needs: () => 'weights',
  produces: () => ['mask', 'lowRank'],
  refuse: (_, { pattern, rank }) =>
    pattern && rank !== PAPER_RANK ? 'a sparsity and a rank each set the budget, so give one of them' : undefined,
  cost(layer, request) {
    const { split, iterations } = request.options;
    const size = layer.rows * layer.cols;
    const most = mostRank(
      layer,
      budgetOf(layer, request, () => cappedRank(layer, request.rank ?? PAPER_RANK, PAPER_RANK)),
    );
    const losses = iterations + (split === 'scan' ? most : 2 * Math.log2(most + 1));
    return {
      flops: exactSvdFlops(layer) + losses * (most + 400) * size + iterations * trackedSvdFlops(layer, most / 2),
      bytes: 28 * size + 32 * Math.min(layer.rows, layer.cols) ** 2,
    };
  },
  run(job) {
    const { weight, options, monitor } = job;
    const budget = budgetOf(weight, job, () => rankFor(job, job.rank ?? PAPER_RANK, PAPER_RANK));
    const { svd, sparse, kept } = decompose(weight, budget, options, monitor);
    job.note('rank', svd.values.length);
    job.note('parameterBudget', budget);
    return { core: sparse, mask: { kept, layout: { kind: 'unstructured' } }, lowRank: factorsOf(svd) };
  },
});
