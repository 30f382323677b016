// M-FAC's static pruner (Frantar, Kurtic and Alistarh, 2021): Optimal Brain Surgeon from the gradients themselves.
//
// With K = λ m I + G Gᵀ = L Lᵀ, the rows of L⁻¹ G are the paper's vectors v_i up to scale, so one factorization takes
// the place of its recursion. Its dynamic algorithm is the optimizer in training/mfac-optimizer.ts.
import * as z from 'zod';
import { obsRule, updateOption } from './fisher/obs';
import { FISHER_PRUNER, factorFlops, fisherCost, fisherOptions, gradientCountOf } from './fisher/options';
import { type Path, type Pruner, pruneByFisher } from './fisher/prune';
import { blocksOfSurvivors } from './fisher/segments';
import { pruneStage } from './fisher/stage';
import { defineModelMethod } from './training/method';

const schema = z.object({
  ...fisherOptions({ blockSize: 128, stages: 2 }, 2 ** 30),
  update: updateOption,
});

/** Every step removes the same share of what is left. */
const geometric: Path = (from, to, share) => (from < 1 ? 1 - (1 - from) * ((1 - to) / (1 - from)) ** share : to);

export function mfacPruner(options: z.output<typeof schema>): Pruner {
  return {
    prune: (stage) =>
      pruneStage(stage, {
        ...options,
        ...obsRule(options.update),
        ranking: 'joint',
        segments: blocksOfSurvivors(stage.layers, options.blockSize, stage.source.count),
      }),
    stagePath: geometric,
    firstRound: 0.5,
    roundPath: geometric,
    // Appendix D.4.2: the last third of the training between two prunings has a tenth of the rate.
    schedule: () => (index, total) => (3 * index < 2 * total ? 1 : 0.1),
  };
}

export const mfac = defineModelMethod({
  ...FISHER_PRUNER,
  id: 'mfac',
  title: 'M-FAC',
  summary: 'Ranks the surviving weights of all layers by their effect on the loss, in stages. Uses gradients.',
  patterns: ['unstructured'],
  options: schema,
  paper: {
    gradients: 64,
    gradientBatch: 32,
    labels: 'data',
    blockSize: 128,
    damping: 1e-5,
    dampingMode: 'absolute',
    stages: 16,
    update: 'sum',
    optimizer: 'sgd',
    learningRate: 0.005,
    window: 512,
    teacherShare: 0,
  },
  cost(size, request) {
    const flops = 3 * factorFlops(request.options.blockSize, gradientCountOf(request.options, size.length));
    return fisherCost(size, request, { flops, ranking: 'joint' });
  },
  run: (job) => pruneByFisher(job, mfacPruner(job.options)),
});
