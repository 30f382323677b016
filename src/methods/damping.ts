// Numerical trouble with H, handled once for every method that factors it.
import * as z from 'zod';
import { InputError } from '../base/errors';
import type { Monitor } from '../base/monitor';
import { NotPositiveDefinite } from '../linalg/dense';
import { copyOf, type Floats, type Matrix, toFloat64 } from '../linalg/matrix';
import type { Statistics } from './statistics';

export interface Damping {
  readonly damping: number;
  readonly dampingMode: 'mean' | 'diagonal';
}

/** The options of a method that damps H, with its paper's amount as the default. */
export function dampingOptions(damping: number) {
  return {
    damping: z.number().min(0).default(damping).describe('Share of the diagonal of H that is added to it.'),
    dampingMode: z
      .enum(['mean', 'diagonal'])
      .default('mean')
      .describe("Damp every input by the mean of H's diagonal, or each by its own entry."),
  };
}

/** The inputs that were zero on every token. */
export function deadInputs({ diagonal }: Statistics): number[] {
  return [...diagonal.keys()].filter((j) => !(diagonal[j] > 0));
}

/** The diagonal of the damped H. A dead input gets the mean entry, so that the scale of H never matters. */
export function dampedDiagonal(
  { diagonal }: Pick<Statistics, 'diagonal'>,
  { damping, dampingMode }: Damping,
): Float64Array {
  const mean = diagonal.reduce((sum, entry) => sum + entry, 0) / diagonal.length || 1;
  return diagonal.map((entry) => (entry > 0 ? entry + damping * (dampingMode === 'mean' ? mean : entry) : mean));
}

function withDiagonal<Data extends Floats>(a: Matrix<Data>, diagonal: Float64Array): Matrix<Data> {
  for (let j = 0; j < a.rows; j++) a.data[j * a.cols + j] = diagonal[j];
  return a;
}

export function dampedGram(statistics: Statistics, damping: Damping): Matrix {
  return withDiagonal(copyOf(statistics.gram), dampedDiagonal(statistics, damping));
}

export function dampedGram64(statistics: Statistics, damping: Damping): Matrix<Float64Array> {
  return withDiagonal(toFloat64(statistics.gram), dampedDiagonal(statistics, damping));
}

const DAMPING_STEPS = [1e-4, 1e-3, 1e-2, 1e-1, 1];

/**
 * Calls `attempt` with the damping that was asked for and then, for as long as it throws NotPositiveDefinite,
 * with each larger step. A rise is reported.
 */
export function withRisingDamping<Value>(
  asked: Damping,
  monitor: Monitor,
  attempt: (damping: Damping) => Value,
): Value {
  for (const damping of [asked.damping, ...DAMPING_STEPS.filter((step) => step > asked.damping)]) {
    try {
      const value = attempt({ damping, dampingMode: asked.dampingMode });
      if (damping !== asked.damping) {
        monitor.warn(`The Gram matrix is singular, so damping was raised from ${asked.damping} to ${damping}.`);
      }
      return value;
    } catch (error) {
      if (!(error instanceof NotPositiveDefinite)) throw error;
    }
  }
  throw new InputError('The Gram matrix is not positive definite even at a damping of 1, so it is not a sum of x xᵀ.');
}

/** `withRisingDamping` for a factorization that the layers on one input share under `name`. */
export function sharedFactorization<Value>(
  name: string,
  statistics: Statistics,
  asked: Damping,
  monitor: Monitor,
  factor: (damping: Damping) => Value,
): Value {
  return withRisingDamping(asked, monitor, (damping) =>
    statistics.shared(`${name} ${damping.dampingMode} ${damping.damping}`, () => factor(damping)),
  );
}
