// The low-rank steps of HASSLE-free: factors B A for a residual T = W − S, under a loss tr(E H Eᵀ), E = T − B A.
import type { Monitor } from '../base/monitor';
import { Random } from '../base/random';
import { Adam } from '../linalg/adam';
import { multiply, multiplyInto, orthonormalRows, transpose } from '../linalg/dense';
import { dot, scaleColumnsInPlace } from '../linalg/elementwise';
import { factorGradient } from '../linalg/low-rank';
import { type Matrix, type Shape, submatrix, zeros } from '../linalg/matrix';
import { SvdTracker } from '../linalg/svd';
import type { LowRank } from './result';
import { energy } from './statistics';
import { scaledCopy, type UnitGram, unscaleInPlace } from './unit-gram';

export interface FactorFit {
  /** The loss of a matrix E. */
  energy(a: Matrix): number;
  /** May overwrite `residual`. */
  fit(residual: Matrix, round: number, monitor: Monitor): { lowRank: LowRank; loss: number };
}

export interface AdamSettings {
  readonly rank: number;
  readonly lowRankSteps: number;
  readonly learningRate: number;
  readonly seed: number;
}

/**
 * Adam on B and A' = A diag(scales), going on from the factors of the last round; `gram` is H in those coordinates.
 * The inputs in `dead` stay out of A: nothing would hold their columns small.
 */
export function adamFit(
  { rows, cols }: Shape,
  { gram, scales }: UnitGram,
  dead: readonly number[],
  settings: AdamSettings,
): FactorFit {
  const { rank, lowRankSteps, learningRate } = settings;
  const liveScales = scales.slice();
  for (const j of dead) liveScales[j] = 0;
  const factors = zeros(rank, rows + cols); // [Bᵀ | A']
  const places = [...Array(rows + cols).keys()];
  const random = new Random(settings.seed);
  const bound = Math.sqrt(16 / (rank * cols));
  for (let k = 0; k < rank; k++) {
    for (let j = 0; j < cols; j++)
      factors.data[k * factors.cols + rows + j] = (2 * random.uniform() - 1) * bound * liveScales[j];
  }
  const gradientAt = factorGradient(factors, gram);
  const pulled = zeros(rows, cols);
  return {
    energy: (a) => energy(scaledCopy(a, liveScales), gram),
    fit(residual, round, monitor) {
      multiplyInto(pulled, scaleColumnsInPlace(residual, liveScales), gram);
      const adam = new Adam(factors);
      for (let step = 0; step < lowRankSteps; step++) {
        monitor.progress(step / lowRankSteps);
        adam.step(gradientAt(pulled), learningRate / (round + 10));
      }
      const left = transpose(submatrix(factors, undefined, places.slice(0, rows)));
      const right = submatrix(factors, undefined, places.slice(rows));
      // E C = T C − B (A' C) takes thin products only.
      multiplyInto(residual, left, right, { alpha: -1, accumulate: true });
      multiplyInto(pulled, left, multiply(right, gram), { alpha: -1, accumulate: true });
      return { lowRank: { left, right: unscaleInPlace(right, scales) }, loss: Math.max(dot(pulled, residual), 0) };
    },
  };
}

/** With H = K Kᵀ and `whiten` the product with K: the best factors are U and Uᵀ T, for the leading U of T K. */
export function svdFit(rank: number, whiten: (a: Matrix) => Matrix): FactorFit {
  const tracker = new SvdTracker(rank);
  return {
    energy: (a) => energy(whiten(a)),
    fit(residual) {
      const whitened = whiten(residual);
      const { left, values } = tracker.next(whitened);
      const basis = orthonormalRows(left);
      const loss = values.reduce((rest, value) => rest - value ** 2, energy(whitened));
      return { lowRank: { left: transpose(basis), right: multiply(basis, residual) }, loss: Math.max(loss, 0) };
    },
  };
}
