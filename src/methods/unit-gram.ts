// The change of variables W → W diag(e) under which the damped H has a unit diagonal.
import { scaleColumnsInPlace, scaleRowsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix } from '../linalg/matrix';
import { type Damping, dampedDiagonal } from './damping';
import type { Statistics } from './statistics';

/** A dead input is coupled to no other, so any scale is exact for it. A tiny one has it pruned first. */
const DEAD_SCALE = 2 ** -20;

export interface UnitGram {
  /** A = Hd / (e eᵀ), [in, in] */
  readonly gram: Matrix;
  /** e = √diag(Hd) */
  readonly scales: Float64Array;
}

export function toUnitDiagonal(statistics: Statistics, diagonal: Float64Array): UnitGram {
  const scales = diagonal.map((entry, j) => Math.sqrt(entry) * (statistics.diagonal[j] > 0 ? 1 : DEAD_SCALE));
  const inverse = scales.map((scale) => 1 / scale);
  const gram = scaleRowsInPlace(scaleColumnsInPlace(copyOf(statistics.gram), inverse), inverse);
  for (let j = 0; j < gram.rows; j++) gram.data[j * gram.cols + j] = 1;
  return { gram, scales };
}

export function unitGram(statistics: Statistics, damping: Damping): UnitGram {
  return statistics.shared(`unit ${damping.dampingMode} ${damping.damping}`, () =>
    toUnitDiagonal(statistics, dampedDiagonal(statistics, damping)),
  );
}

export function scaledCopy(weight: Matrix, scales: Float64Array): Matrix {
  return scaleColumnsInPlace(copyOf(weight), scales);
}

export function unscaleInPlace(scaled: Matrix, scales: Float64Array): Matrix {
  return scaleColumnsInPlace(
    scaled,
    scales.map((scale) => 1 / scale),
  );
}
