// The one training loop: batches, schedule, clipping, the live curve, Stop Early, and checkpoints.
import { Cancelled, InputError } from '../../base/errors';
import type { Monitor } from '../../base/monitor';
import { Random } from '../../base/random';
import { dot, scaleInPlace } from '../../linalg/elementwise';
import type { Matrix } from '../../linalg/matrix';
import type { ModelJob, StateArray } from './method';
import type { Batch, Measured } from './model';
import { batchSizeOf, type LoopOptions } from './options';
import { constant, type Schedule } from './schedules';

export interface TrainingStep {
  /** From 0 to `total` − 1. */
  readonly index: number;
  readonly total: number;
  readonly batch: Batch;
  /** The learning rate, with its schedule applied. */
  readonly rate: number;
  /** 32 bits that depend on the run's seed and the step alone. Draw the step's noise from them. */
  readonly seed: number;
}

/** Moves its parameters in place. */
export interface Optimizer {
  /** Every array that `step` changes: the parameters, and whatever it remembers. */
  readonly state: readonly StateArray[];
  /** One gradient for each parameter; it may write to them. */
  step(gradients: readonly Matrix[], step: TrainingStep): void;
}

/**
 * A run can be cancelled inside `measure`, and resumes from `optimizer.state` and `state` alone. So `measure` must
 * leave those as they are, and nothing else may carry over from one step to the next.
 */
export interface Learner {
  readonly optimizer: Optimizer;
  /** The arrays that `afterStep` changes. */
  readonly state?: readonly StateArray[];
  /** The loss to show, and the gradients for the optimizer. */
  measure(step: TrainingStep): Promise<Measured>;
  afterStep?(step: TrainingStep): void;
}

interface LoopSettings extends LoopOptions {
  readonly learningRate: number;
  /** Constant if absent. */
  readonly schedule?: Schedule;
  /** The gradients are scaled down together if their norm is above this. */
  readonly clipNorm?: number;
  /** True for the same batches in the same order in each epoch. Otherwise each epoch is shuffled. */
  readonly fixedBatches?: boolean;
  /** Where this loop is only a part of the run: that part of the job's monitor. */
  readonly monitor?: Monitor;
}

/** A seed for each pair of numbers. Neighbouring seeds of `Random` itself would give overlapping streams. */
export function seedFor(seed: number, count: number): number {
  const mixed = (value: number): number => Math.floor(new Random(value).uniform() * 2 ** 32);
  return mixed(mixed(seed) ^ count);
}

export function shuffled(samples: Batch, random: Random): Batch {
  const order = [...samples];
  for (let last = order.length - 1; last > 0; last--) {
    const other = Math.floor(random.uniform() * (last + 1));
    [order[last], order[other]] = [order[other], order[last]];
  }
  return order;
}

/** Batch number `index` of epoch after epoch over `samples`: shuffled by `seed`, or in order without one. */
export function batchAt(samples: Batch, size: number, index: number, seed?: number): Batch {
  const perEpoch = Math.floor(samples.length / size);
  const order =
    seed === undefined ? samples : shuffled(samples, new Random(seedFor(seed, Math.floor(index / perEpoch))));
  return order.slice((index % perEpoch) * size, ((index % perEpoch) + 1) * size);
}

export function jointNorm(gradients: readonly Matrix[]): number {
  return Math.sqrt(gradients.reduce((sum, gradient) => sum + dot(gradient, gradient), 0));
}

function clipInPlace(gradients: readonly Matrix[], limit: number): void {
  const norm = jointNorm(gradients);
  if (norm > limit) for (const gradient of gradients) scaleInPlace(gradient, limit / norm);
}

/**
 * Takes the steps, and returns false if the user stopped the run early. A method may run several loops in turn; after
 * a stop, the later ones take no step. A cancelled run resumes with the same bytes as an unbroken one.
 */
export async function train(
  job: Pick<ModelJob<unknown>, 'model' | 'monitor' | 'seed' | 'beginLoop'>,
  { iterations: total, schedule = constant, monitor = job.monitor, ...settings }: LoopSettings,
  learner: Learner,
): Promise<boolean> {
  const { training, length } = job.model;
  const size = batchSizeOf(settings.batchSize, training.length, length);
  const record = job.beginLoop([...learner.optimizer.state, ...(learner.state ?? [])], total);
  const orderSeed = settings.fixedBatches ? undefined : ~job.seed;
  while (record.done < total && !record.stopped) {
    const index = record.done;
    const step: TrainingStep = {
      index,
      total,
      batch: batchAt(training, size, record.offset + index, orderSeed),
      rate: settings.learningRate * schedule(index, total),
      seed: seedFor(job.seed, record.offset + index),
    };
    let measured: Measured;
    try {
      monitor.progress(index / total, `Step ${index + 1} of ${total}`);
      measured = await learner.measure(step);
    } catch (error) {
      if (error instanceof Cancelled) record.save();
      throw error;
    }
    if (!Number.isFinite(measured.loss)) {
      throw new InputError(`Training diverged at step ${index + 1}. Lower the learning rate.`);
    }
    if (settings.clipNorm !== undefined) clipInPlace(measured.gradients, settings.clipNorm);
    learner.optimizer.step(measured.gradients, step);
    learner.afterStep?.(step);
    record.stepped(measured.loss);
  }
  return record.done === total;
}
