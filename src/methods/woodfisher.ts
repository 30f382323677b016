// WoodFisher (Singh and Alistarh, 2020): Optimal Brain Surgeon with a block-diagonal inverse of the Fisher matrix.
//
// The paper builds each block's inverse by one Sherman-Morrison update per gradient. One Cholesky factorization gives
// the same matrix.
import * as z from 'zod';
import { obsRule, updateOption } from './fisher/obs';
import {
  FISHER_PRUNER,
  factorFlops,
  fisherCost,
  fisherOptions,
  gradientCountOf,
  rankingOption,
} from './fisher/options';
import { type Path, type Pruner, pruneByFisher } from './fisher/prune';
import { blocksWithinLayers } from './fisher/segments';
import { pruneStage } from './fisher/stage';
import { defineModelMethod } from './training/method';
import { constant } from './training/schedules';

const schema = z.object({
  ...fisherOptions({ blockSize: 128, stages: 1 }, 2 ** 30),
  ranking: rankingOption,
  update: updateOption,
  stagePower: z.number().positive().default(2).describe('Above 1, the earlier stages take the larger steps.'),
  taylor: z.boolean().default(false).describe("WoodTaylor: keep the loss's first-order term. Needs labels=data."),
});

const polynomial =
  (power: number): Path =>
  (from, to, share) =>
    to + (from - to) * (1 - share) ** power;

export function woodFisherPruner(options: z.output<typeof schema>): Pruner {
  return {
    prune: (stage) =>
      pruneStage(stage, {
        ...options,
        ...obsRule(options.update, options.taylor),
        segments: blocksWithinLayers(stage.layers, (length) => Math.min(length, options.blockSize), stage.source.count),
      }),
    stagePath: polynomial(options.stagePower),
    firstRound: 0.05,
    roundPath: polynomial(3),
    // Section 4.1: after the last pruning, the rate falls to 0.6 of itself in each tenth of the training.
    schedule: (isLast) => (isLast ? (index, total) => 0.6 ** Math.floor((10 * index) / total) : constant),
  };
}

export const woodfisher = defineModelMethod({
  ...FISHER_PRUNER,
  id: 'woodfisher',
  title: 'WoodFisher',
  summary: "Removes the weights that the model's loss misses least, and corrects the others. Uses gradients.",
  patterns: ['unstructured'],
  options: schema,
  paper: {
    gradients: 240,
    gradientBatch: 100,
    labels: 'data',
    blockSize: 1000,
    damping: 1e-5,
    dampingMode: 'absolute',
    update: 'sum',
    optimizer: 'sgd',
    learningRate: 0.005,
    weightDecay: 1e-4,
    teacherShare: 0,
  },
  refuseModel: (_, { options }) =>
    options.taylor && options.labels !== 'data'
      ? "the model's own labels give no first-order term, so taylor needs labels=data"
      : undefined,
  cost(size, request) {
    const { blockSize, ranking } = request.options;
    const flops = 3 * factorFlops(blockSize, gradientCountOf(request.options, size.length));
    return fisherCost(size, request, { flops, ranking });
  },
  run: (job) =>
    pruneByFisher(job, woodFisherPruner({ ...job.options, taylor: job.options.taylor && job.model.hasLabels })),
});
