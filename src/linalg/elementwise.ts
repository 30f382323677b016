// One pass over a float32 matrix, with sums in float64 (native/src/elementwise.rs).
import { addon } from './addon';
import { copyOf, type Matrix, type Matrix64 } from './matrix';

const kernels = addon<{
  dot(a: Matrix, b: Matrix): number;
  addScaled(y: Matrix, x: Matrix, alpha: number): void;
  drainInto(total: Matrix64, chunk: Matrix): void;
  scaleColumns(a: Matrix, factors: Float32Array): void;
  scaleRows(a: Matrix, factors: Float32Array): void;
  columnSquares(sums: Float64Array, a: Matrix): void;
  columnMagnitudes(sums: Float64Array, a: Matrix): void;
  rowDots(sums: Float64Array, a: Matrix, b: Matrix): void;
  applyMask(a: Matrix, kept: Uint8Array): void;
  countKept(kept: Uint8Array): number;
  countNonFinite(a: Matrix): number;
}>;

/** The sum of a·b over all entries. */
export function dot(a: Matrix, b: Matrix): number {
  return kernels().dot(a, b);
}

/** y += alpha · x. */
export function addScaledInPlace(y: Matrix, x: Matrix, alpha = 1): Matrix {
  kernels().addScaled(y, x, alpha);
  return y;
}

export function subtract(a: Matrix, b: Matrix): Matrix {
  return addScaledInPlace(copyOf(a), b, -1);
}

/** Adds `chunk` to `total` and clears it. */
export function drainInto(total: Matrix64, chunk: Matrix): void {
  kernels().drainInto(total, chunk);
}

export function scaleColumnsInPlace(a: Matrix, factors: ArrayLike<number>): Matrix {
  kernels().scaleColumns(a, new Float32Array(factors));
  return a;
}

export function scaleRowsInPlace(a: Matrix, factors: ArrayLike<number>): Matrix {
  kernels().scaleRows(a, new Float32Array(factors));
  return a;
}

export function scaleInPlace(a: Matrix, factor: number): Matrix {
  kernels().scaleRows({ rows: 1, cols: a.data.length, data: a.data }, Float32Array.of(factor));
  return a;
}

/** Adds each column's sum of squares to `sums`. */
export function columnSquares(a: Matrix, sums: Float64Array = new Float64Array(a.cols)): Float64Array {
  kernels().columnSquares(sums, a);
  return sums;
}

/** Adds each column's sum of absolute values to `sums`. */
export function columnMagnitudes(a: Matrix, sums: Float64Array = new Float64Array(a.cols)): Float64Array {
  kernels().columnMagnitudes(sums, a);
  return sums;
}

export function rowDots(a: Matrix, b: Matrix): Float64Array {
  const sums = new Float64Array(a.rows);
  kernels().rowDots(sums, a, b);
  return sums;
}

/** Writes an exact zero wherever `kept` is 0. */
export function maskInPlace(a: Matrix, kept: Uint8Array): Matrix {
  kernels().applyMask(a, kept);
  return a;
}

export function countKept(kept: Uint8Array): number {
  return kernels().countKept(kept);
}

export function countNonFinite(a: Matrix): number {
  return kernels().countNonFinite(a);
}
