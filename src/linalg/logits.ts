import { addon } from './addon';
import type { Matrix } from './matrix';

const kernels = addon<{
  logSumExp(sums: Float64Array, logits: Matrix): void;
  divergences(sums: Float64Array, p: Matrix, q: Matrix): void;
  softmaxDifference(logits: Matrix, teacher: Matrix | undefined, share: number, scale: number): void;
}>;

/** log Σ exp of each row. */
export function logSumExp(logits: Matrix): Float64Array {
  const sums = new Float64Array(logits.rows);
  kernels().logSumExp(sums, logits);
  return sums;
}

/** KL(softmax(p) ‖ softmax(q)) of each row. */
export function divergences(p: Matrix, q: Matrix): Float64Array {
  const sums = new Float64Array(p.rows);
  kernels().divergences(sums, p, q);
  return sums;
}

/** Replaces the logits by scale · (softmax(logits) − share · softmax(teacher)), row by row. */
export function softmaxDifferenceInPlace(
  logits: Matrix,
  teacher: Matrix | undefined,
  share: number,
  scale: number,
): void {
  kernels().softmaxDifference(logits, teacher, share, scale);
}
