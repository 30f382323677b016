// Shrinks a matrix to the cells of a heatmap (native/src/tiles.rs).
import { addon } from './addon';
import type { Matrix, Shape } from './matrix';

const kernels = addon<{
  reduceExtreme(cells: Matrix, values: Matrix, rowStep: number, colStep: number): void;
  reduceMean(cells: Matrix, values: Matrix, weights: Matrix | undefined, rowStep: number, colStep: number): void;
  addMarginals(rowSums: Float64Array, colSums: Float64Array, values: Matrix, squared: boolean): void;
  addToBins(counts: Float64Array, values: Matrix, limit: number): number;
}>;

/** Each cell gets the value of largest magnitude in its `block` of values. NaN beats all, and −x beats x. */
export function reduceExtreme(cells: Matrix, values: Matrix, block: Shape): void {
  kernels().reduceExtreme(cells, values, block.rows, block.cols);
}

/** Each cell gets its block's mean, weighted by `weights`²; the plain mean where those are absent or all zero. */
export function reduceMean(cells: Matrix, values: Matrix, block: Shape, weights?: Matrix): void {
  kernels().reduceMean(cells, values, weights, block.rows, block.cols);
}

/** Adds the sums of |x|, or of x², along each row and each column. Values that are not finite count as zero. */
export function addMarginals(rowSums: Float64Array, colSums: Float64Array, values: Matrix, squared: boolean): void {
  kernels().addMarginals(rowSums, colSums, values, squared);
}

/** Adds the values in [−limit, limit] to equal bins, but for exact zeros, whose number it returns. */
export function addToBins(counts: Float64Array, values: Matrix, limit: number): number {
  return kernels().addToBins(counts, values, limit);
}
