// The declaration, the options and the cost that the Fisher pruners share.
import * as z from 'zod';
import { type Cost, HALF_SPARSE, type Request } from '../method';
import type { JobSize } from '../training/method';
import { loopOptions, teacherShareOption } from '../training/options';
import { recoveryCost, recoveryOptions } from '../training/recovery';
import { FISHER_BYTES, PILOT_GRADIENTS, SWEEP_BYTES } from './collect';
import { bytesPerCoordinate } from './segments';

const USUAL_GRADIENTS = { text: 64, images: 512 };

export const FISHER_PRUNER = {
  kind: 'prune',
  settings: { pattern: HALF_SPARSE },
  accepts: ['mask'],
  needs: () => 'weights' as const,
  runs: () => 'gradients' as const,
  produces: () => ['mask'] as const,
} as const;

export const rankingOption = z
  .enum(['joint', 'layer'])
  .default('joint')
  .describe('Rank the weights of all layers together, or give each layer the same sparsity.');

export function fisherOptions(usual: { blockSize: number; stages: number }, widestBlock: number) {
  const { preset, iterations, batchSize } = loopOptions(100);
  const count = z.number().int().min(1);
  return {
    preset,
    gradients: count
      .max(2 ** 16)
      .optional()
      .describe('Gradients in each estimate of the Fisher matrix. By default 64 for text and 512 for images.'),
    gradientBatch: count.default(1).describe('Samples that each of those gradients is averaged over.'),
    labels: z
      .enum(['all', 'sampled', 'data'])
      .default('all')
      .describe("All classes, weighted by the model's own output; one drawn from that output; or the data's labels."),
    blockSize: count.max(widestBlock).default(usual.blockSize).describe('Weights in a block of the Fisher matrix.'),
    damping: z
      .number()
      .positive()
      .optional()
      .describe(
        "Added to the Fisher matrix's diagonal. By default blockSize / gradients, at most 2; if absolute, 1e-5.",
      ),
    dampingMode: z
      .enum(['mean', 'absolute'])
      .default('mean')
      .describe('Take damping as a share of the mean diagonal entry, or as it is.'),
    stages: count.max(1000).default(usual.stages).describe('Steps toward the sparsity, with new gradients at each.'),
    rounds: count.max(1000).default(1).describe('Above 1, prunes gradually, and trains after each round.'),
    iterations: iterations.describe('Training steps after each round of gradual pruning.'),
    batchSize,
    ...recoveryOptions,
    teacherShare: teacherShareOption(1),
  };
}

export type FisherOptions = z.output<z.ZodObject<ReturnType<typeof fisherOptions>>>;

export function gradientCountOf({ gradients }: FisherOptions, length?: number): number {
  return gradients ?? (length ? USUAL_GRADIENTS.text : USUAL_GRADIENTS.images);
}

interface Algebra {
  /** For each weight and stage, in GEMM flops. */
  readonly flops: number;
  /** Of the Fisher matrix, for each weight. By default, the smaller of its two forms. */
  readonly bytes?: number;
  readonly ranking: 'joint' | 'layer';
}

/** Of forming the blocks and of one factorization of each, in float64 and in small products. */
export function factorFlops(size: number, count: number): number {
  const side = Math.min(size, count);
  return 4 * side * (count + side) + 1500;
}

export function fisherCost(size: JobSize, { options, pattern }: Request<FisherOptions>, algebra: Algebra): Cost {
  const { layers, weights, forwardFlops } = size;
  const count = gradientCountOf(options, size.length);
  const samples = count * Math.min(options.gradientBatch, size.samples);
  const perWeight = algebra.bytes ?? bytesPerCoordinate(options.blockSize, count);
  const loads = new Array<number>(size.blocks).fill(0);
  for (const { block, rows, cols } of layers) loads[block] += perWeight * rows * cols;

  const fits = perWeight * weights <= FISHER_BYTES;
  const parts = Math.ceil(Math.max(...loads) / FISHER_BYTES);
  const isJoint = algebra.ranking === 'joint' && pattern?.kind !== 'n:m';
  const sweeps = fits ? 1 : parts * (isJoint || parts > 1 ? 2 : 1);
  const pilot = fits || !isJoint ? 0 : Math.min(1, PILOT_GRADIENTS / count);
  const passes = (sweeps + pilot) * ((fits ? 4 : 5) * samples * forwardFlops + 150 * count * weights);
  const positions = size.length ?? forwardFlops / (2 * weights);
  const stateBytes = (4 * samples * positions * layers.reduce((sum, { rows }) => sum + rows, 0)) / layers.length;
  const held = fits ? perWeight * weights : Math.min(FISHER_BYTES, Math.max(...loads)) + SWEEP_BYTES + 4 * stateBytes;

  const training = options.rounds > 1 ? recoveryCost(size, options) : { flops: 0, bytes: 0 };
  return {
    flops: options.rounds * (options.stages * (passes + algebra.flops * weights) + training.flops),
    // Two generations of weights and masks, and the scores.
    bytes: 14 * weights + Math.max(held, training.bytes),
  };
}
