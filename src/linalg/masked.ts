// The elementwise halves of ADMM and of conjugate gradients on a mask (native/src/masked.rs).
import { addon } from './addon';
import { multiply, multiplyInto } from './dense';
import { dot, maskInPlace, rowDots, subtract } from './elementwise';
import { copyOf, type Matrix, rowsOf, zerosLike } from './matrix';

const kernels = addon<{
  admmPull(pull: Matrix, z: Matrix, dense: Matrix, kept: Uint8Array, rho: number, lastRho: number): void;
  countDifferent(a: Uint8Array, b: Uint8Array): number;
  conjugateStep(x: Matrix, r: Matrix, p: Matrix, squares: Float64Array, product: Matrix, kept: Uint8Array): number;
}>;

/** With D = z on the mask and V = lastRho · z off it: pull = rho (D − dense) − V, and z = dense + V / rho. */
export function admmPull(pull: Matrix, z: Matrix, dense: Matrix, kept: Uint8Array, rho: number, lastRho: number): void {
  kernels().admmPull(pull, z, dense, kept, rho, lastRho);
}

export function countDifferent(a: Uint8Array, b: Uint8Array): number {
  return kernels().countDifferent(a, b);
}

export interface Descent {
  readonly steps: number;
  /** A row is done once its residual has shrunk to this share. */
  readonly tolerance: number;
  /** Hears the loss at the start and after each step, and how many rows go on. Returning true ends the descent. */
  readonly onStep?: (step: number, loss: number, rowsLeft: number) => boolean;
}

/** Minimises tr((X − target) A (X − target)ᵀ) over the X that are zero off the mask, by conjugate gradients per row. */
export function conjugateGradients(
  target: Matrix,
  a: Matrix,
  kept: Uint8Array,
  start: Matrix,
  descent: Descent,
): Matrix {
  const { cols } = target;
  const x = maskInPlace(copyOf(start), kept);
  const direction = subtract(target, x);
  const residual = multiply(direction, a);
  let loss = dot(direction, residual);
  direction.data.set(maskInPlace(residual, kept).data);
  const product = zerosLike(x);
  const solution = zerosLike(x);
  const mask = kept.slice();
  const squares = rowDots(residual, residual);
  const enough = squares.map((square) => square * descent.tolerance ** 2);
  const origin = Int32Array.from(squares.keys());

  // The rows that go on stay at the top, so that the product shrinks with them.
  let live = x.rows;
  const retire = (row: number): void => {
    solution.data.set(rowsOf(x, row, row + 1).data, origin[row] * cols);
    live--;
    for (const wide of [x.data, residual.data, direction.data, mask]) {
      wide.copyWithin(row * cols, live * cols, (live + 1) * cols);
    }
    for (const narrow of [squares, enough, origin]) narrow[row] = narrow[live];
  };
  const top = (matrix: Matrix): Matrix => rowsOf(matrix, 0, live);

  for (let step = 0; ; step++) {
    for (let row = live - 1; row >= 0; row--) if (squares[row] <= enough[row]) retire(row);
    if (descent.onStep?.(step, Math.max(loss, 0), live) || step === descent.steps || live === 0) break;
    multiplyInto(top(product), top(direction), a);
    loss -= kernels().conjugateStep(
      top(x),
      top(residual),
      top(direction),
      squares.subarray(0, live),
      top(product),
      mask.subarray(0, live * cols),
    );
  }
  while (live > 0) retire(live - 1);
  return solution;
}
