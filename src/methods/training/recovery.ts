// Recovery training: the values of any results are trained, and their masks stay exactly as they are.
import * as z from 'zod';
import type { Monitor } from '../../base/monitor';
import { dot } from '../../linalg/elementwise';
import type { Matrix } from '../../linalg/matrix';
import type { Cost } from '../method';
import type { Compressed } from '../result';
import { type Optimizer, train } from './loop';
import type { JobSize, ModelJob } from './method';
import { mfacOptimizer, mfacOptions, usualWindow } from './mfac-optimizer';
import { adamW, sgd } from './optimizers';
import { type LoopOptions, trainingCost } from './options';
import { cosine, type Schedule, warmedUp } from './schedules';
import { measureThrough, parametersOf, Trainable } from './trainable';

export const recoveryOptions = {
  optimizer: z.enum(['adam', 'sgd', 'mfac']).default('adam').describe('The optimizer of the recovery training.'),
  learningRate: z
    .number()
    .positive()
    .optional()
    .describe("The peak rate. By default it follows the optimizer, and for Adam the weights' size."),
  weightDecay: z.number().min(0).default(0).describe('How strongly training pulls the weights toward zero.'),
  ...mfacOptions,
};

export type RecoveryOptions = z.output<z.ZodObject<typeof recoveryOptions>>;

interface OptimizerKind {
  /** The gradient of a removed weight is zero, and the weight must stay so. */
  make(parameters: readonly Matrix[], options: RecoveryOptions, masks: readonly (Uint8Array | undefined)[]): Optimizer;
  usualRate(weights: readonly Matrix[]): number;
  /** The float32 arrays that it holds for each of that many weights. */
  copies(options: RecoveryOptions, weights: number): number;
}

const countOf = (weights: readonly Matrix[]): number => weights.reduce((sum, { data }) => sum + data.length, 0);

export function rootMeanSquare(weights: readonly Matrix[]): number {
  return Math.sqrt(weights.reduce((sum, weight) => sum + dot(weight, weight), 0) / countOf(weights));
}

/** Layers times the root of a row's length, up to which their steps act as noise. Beyond it they add up in one direction. */
const SMALL_MODEL = 400;

/** Adam moves every weight by about its rate, and a row's output by that times the root of its length, or more. */
export function relativeRate(weights: readonly Matrix[], share: number): number {
  const rowLength = countOf(weights) / weights.reduce((sum, { rows }) => sum + rows, 0);
  const reach = Math.sqrt(rowLength) * Math.max(1, (weights.length * Math.sqrt(rowLength)) / SMALL_MODEL);
  return (share * rootMeanSquare(weights)) / reach;
}

/** The user's rate, or else the `relativeRate` of the job's layers. */
export function rateFor({ options, layers }: ModelJob<{ readonly learningRate?: number }>, share: number): number {
  return (
    options.learningRate ??
    relativeRate(
      layers.map(({ weight }) => weight),
      share,
    )
  );
}

const OPTIMIZERS: Record<RecoveryOptions['optimizer'], OptimizerKind> = {
  adam: {
    make: (parameters, { weightDecay }) => adamW(parameters, { beta2: 0.95, weightDecay }),
    usualRate: (weights) => relativeRate(weights, 0.25),
    copies: () => 2,
  },
  sgd: {
    make: (parameters, { weightDecay }) => sgd(parameters, { weightDecay }),
    usualRate: () => 0.02,
    copies: () => 1,
  },
  mfac: { make: mfacOptimizer, usualRate: () => 1e-3, copies: ({ window }, weights) => window ?? usualWindow(weights) },
};

export function recoveryCost(size: JobSize, options: LoopOptions & RecoveryOptions): Cost {
  const copies = OPTIMIZERS[options.optimizer].copies(options, size.weights);
  return trainingCost(size, options, { flopsPerWeight: 200 + 50 * copies, copies: 2 + copies });
}

export interface Recovery extends LoopOptions, RecoveryOptions {
  readonly teacherShare: number;
  /** By default a short warm-up, then a cosine to 0. */
  readonly schedule?: Schedule;
  readonly monitor?: Monitor;
}

/** Trains copies of `starts`, one for each of the job's layers, in one loop. */
export async function recover(
  job: ModelJob<unknown>,
  starts: readonly Compressed[],
  settings: Recovery,
): Promise<Compressed[]> {
  const layers = starts.map((start) => new Trainable(start));
  const kind = OPTIMIZERS[settings.optimizer];
  const learningRate = settings.learningRate ?? kind.usualRate(job.layers.map(({ weight }) => weight));
  const schedule = settings.schedule ?? warmedUp(0.05, cosine());
  const masks = layers.flatMap(({ parameters, result }) =>
    parameters.map((values) => (values === result.core ? result.mask?.kept : undefined)),
  );
  await train(
    job,
    { ...settings, learningRate, schedule, clipNorm: 1 },
    {
      optimizer: kind.make(parametersOf(layers), settings, masks),
      measure: measureThrough(job.model, layers, settings.teacherShare),
    },
  );
  return layers.map((layer) => layer.result);
}
