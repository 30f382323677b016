// The elementwise halves of ADMM and of conjugate gradients on a mask (native/src/masked.rs).
import { addon } from './addon';
import { multiply, multiplyInto } from './dense';
import { maskInPlace, rowDots, subtract } from './elementwise';
import { copyOf, type Matrix, rowsOf, zerosLike } from './matrix';

const kernels = addon<{
  admmPull(pull: Matrix, z: Matrix, dense: Matrix, kept: Uint8Array, rho: number, lastRho: number): void;
  divideBySpectrum(a: Matrix, down: Float32Array, across: Float32Array, rho: number): void;
  countDifferent(a: Uint8Array, b: Uint8Array): number;
  conjugateStep(
    x: Matrix,
    r: Matrix,
    p: Matrix,
    squares: Float64Array,
    losses: Float64Array,
    product: Matrix,
    kept: Uint8Array,
  ): void;
}>;

/** With D = z on the mask and V = lastRho · z off it: pull = rho (D − dense) − V, and z = dense + V / rho. */
export function admmPull(pull: Matrix, z: Matrix, dense: Matrix, kept: Uint8Array, rho: number, lastRho: number): void {
  kernels().admmPull(pull, z, dense, kept, rho, lastRho);
}

/** Divides entry (i, j) by down[i] · across[j] + rho. */
export function divideBySpectrumInPlace(a: Matrix, down: Float32Array, across: Float32Array, rho: number): Matrix {
  kernels().divideBySpectrum(a, down, across, rho);
  return a;
}

export function countDifferent(a: Uint8Array, b: Uint8Array): number {
  return kernels().countDifferent(a, b);
}

export interface Descent {
  readonly steps: number;
  /**
   * A row is done once its residual is this share of the root of its loss, for an A with a diagonal near 1.
   * The starting residual is no yardstick: a few huge inputs can make up nearly all of it.
   */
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
  const losses = rowDots(direction, residual);
  direction.data.set(maskInPlace(residual, kept).data);
  const product = zerosLike(x);
  const solution = zerosLike(x);
  const mask = kept.slice();
  const squares = rowDots(residual, residual);
  // Below this, a loss that is tracked by its falls is float32 rounding.
  const floors = losses.map((loss) => 1e-6 * Math.abs(loss));
  const origin = Int32Array.from(squares.keys());

  // The rows that go on stay at the top, so that the product shrinks with them.
  let live = x.rows;
  let retiredLoss = 0;
  const retire = (row: number): void => {
    solution.data.set(rowsOf(x, row, row + 1).data, origin[row] * cols);
    retiredLoss += losses[row];
    live--;
    for (const wide of [x.data, residual.data, direction.data, mask]) {
      wide.copyWithin(row * cols, live * cols, (live + 1) * cols);
    }
    for (const narrow of [squares, losses, floors, origin]) narrow[row] = narrow[live];
  };
  const top = (matrix: Matrix): Matrix => rowsOf(matrix, 0, live);

  for (let step = 0; ; step++) {
    for (let row = live - 1; row >= 0; row--) {
      if (squares[row] <= descent.tolerance ** 2 * Math.max(losses[row], floors[row])) retire(row);
    }
    const loss = losses.subarray(0, live).reduce((sum, rowLoss) => sum + rowLoss, retiredLoss);
    if (descent.onStep?.(step, Math.max(loss, 0), live) || step === descent.steps || live === 0) break;
    multiplyInto(top(product), top(direction), a);
    kernels().conjugateStep(
      top(x),
      top(residual),
      top(direction),
      squares.subarray(0, live),
      losses.subarray(0, live),
      top(product),
      mask.subarray(0, live * cols),
    );
  }
  while (live > 0) retire(live - 1);
  return solution;
}
