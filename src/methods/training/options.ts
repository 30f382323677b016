// The options and the cost that all training methods share.
import * as z from 'zod';
import type { Cost } from '../method';
import type { JobSize } from './method';

const USUAL_BATCH = { tokens: 1024, images: 32 };

/** Put the paper's values in the declaration's `paper`. */
export const presetOption = z
  .enum(['laptop', 'paper'])
  .default('laptop')
  .describe("Defaults for the other options: a short run, or the paper's, which can take days.");

export interface LoopOptions {
  readonly iterations: number;
  readonly batchSize?: number;
}

/** `preset`, `iterations` with its default on a laptop, and `batchSize`. */
export function loopOptions(iterations: number): {
  preset: typeof presetOption;
  iterations: z.ZodDefault<z.ZodNumber>;
  batchSize: z.ZodOptional<z.ZodNumber>;
} {
  return {
    preset: presetOption,
    iterations: z.number().int().min(1).default(iterations).describe('Training steps.'),
    batchSize: z
      .number()
      .int()
      .min(1)
      .optional()
      .describe('Samples in each step. By default, windows of 1,024 tokens in all, or 32 images.'),
  };
}

/** The engine adds these windows to the samples to learn from. */
export const sampledWindowsOption = z
  .number()
  .int()
  .min(0)
  .max(1e6)
  .default(0)
  .describe('Windows of text that the dense model writes, to learn from beside the calibration data.');

export const learningRateOption = z
  .number()
  .positive()
  .optional()
  .describe("The peak rate. By default it follows the weights' size.");

export function teacherShareOption(share: number): z.ZodDefault<z.ZodNumber> {
  return z
    .number()
    .min(0)
    .max(1)
    .default(share)
    .describe("The share of the loss that is the divergence from the dense model. The rest is the labels' loss.");
}

/** A batch never holds a sample twice. */
export function batchSizeOf(asked: number | undefined, samples: number, length?: number): number {
  return Math.min(samples, asked ?? (length ? Math.ceil(USUAL_BATCH.tokens / length) : USUAL_BATCH.images));
}

interface StepWork {
  readonly forwardOnly?: boolean;
  /** The time of a step's sweeps over a weight, in GEMM flops. Adam alone is about 150. */
  readonly flopsPerWeight: number;
  /** The float32 arrays that it holds for each weight, the gradient included. */
  readonly copies: number;
}

export function trainingCost(size: JobSize, { iterations, batchSize }: LoopOptions, work: StepWork): Cost {
  const batch = batchSizeOf(batchSize, size.samples, size.length);
  const sampleFlops = work.forwardOnly ? size.forwardFlops : size.gradientFlops;
  return {
    flops: iterations * (batch * sampleFlops + work.flopsPerWeight * size.weights),
    bytes: 4 * work.copies * size.weights,
  };
}
