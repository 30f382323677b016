// Aiming at the dense model's output, so that a layer also repairs the damage done upstream of it.
import * as z from 'zod';
import type { Monitor } from '../base/monitor';
import { cholesky, multiply, solveRowsInPlace } from '../linalg/dense';
import { addScaledInPlace, subtract } from '../linalg/elementwise';
import { type Matrix, toFloat32, toFloat64 } from '../linalg/matrix';
import { dampedGram64, sharedFactorization } from './damping';
import type { Statistics } from './statistics';

/** The options of every method that updates weights. They are acted on before the method runs. */
export const targetOptions = {
  target: z
    .enum(['local', 'dense'])
    .default('local')
    .describe("Match this layer's own output, or the dense model's, which also repairs the damage upstream."),
  targetDamping: z
    .number()
    .positive()
    .default(0.2)
    .describe('With target=dense: how strongly the aim is pulled toward the original weights.'),
};

/** Sums over tokens, all with one weighting, of the dense model's input X and the compressed model's X̃. */
export interface Aim {
  /** X̃ᵀ X̃ */
  readonly statistics: Statistics;
  /** Xᵀ X̃, [in, in] */
  readonly cross: Matrix;
  /** Rᵀ X̃, [out, in], where R is how far the residual stream has drifted from the dense model's. */
  readonly drift?: Matrix;
}

/** The ridge regression of W X + R on X̃, pulled toward W: W + (W (Xᵀ X̃ − H) + Rᵀ X̃) (H + λ diag H)⁻¹. */
export function aimedWeight(
  weight: Matrix,
  { statistics, cross, drift }: Aim,
  damping: number,
  monitor: Monitor,
): Matrix {
  const factor = sharedFactorization('aim', statistics, { damping, dampingMode: 'diagonal' }, monitor, (raised) =>
    cholesky(dampedGram64(statistics, raised)),
  );
  const missing = multiply(weight, subtract(cross, statistics.gram));
  if (drift) addScaledInPlace(missing, drift);
  return addScaledInPlace(toFloat32(solveRowsInPlace(toFloat64(missing), factor)), weight);
}
