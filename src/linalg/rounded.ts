// Products for work that can stand three significant digits in its factors (native/src/rounded.rs).
import { addon } from './addon';
import { addGramLower, multiplyInto, type Product } from './dense';
import type { Matrix } from './matrix';

const kernels = addon<{
  hasBfloat16(): boolean;
  gemmRounded(c: Matrix, a: Matrix, b: Matrix, flipA: boolean, flipB: boolean, accumulate: boolean): void;
  gramRounded(gram: Matrix, x: Matrix): void;
}>;

/** With a shorter side, packing costs more than the faster product saves. */
const LEAST_SIDE = 192;

/** Whether this processor rounds a product with these sides. Others are computed in float32. */
export function isRounded(...sides: number[]): boolean {
  return Math.min(...sides) >= LEAST_SIDE && kernels().hasBfloat16();
}

/** As `multiplyInto`, with the factors rounded to bfloat16 where that is faster. */
export function roughProductInto(
  c: Matrix,
  a: Matrix,
  b: Matrix,
  {
    transposeA = false,
    transposeB = false,
    accumulate = false,
  }: Omit<Product, 'alpha'> & { accumulate?: boolean } = {},
): Matrix {
  if (!isRounded(a.rows, a.cols, b.rows, b.cols)) return multiplyInto(c, a, b, { transposeA, transposeB, accumulate });
  kernels().gemmRounded(c, a, b, transposeA, transposeB, accumulate);
  return c;
}

/** As `addGramLower`. It is the exact Gram matrix of the rounded x, so it stays positive semidefinite. */
export function addRoughGramLower(gram: Matrix, x: Matrix): void {
  if (isRounded(x.rows, x.cols)) kernels().gramRounded(gram, x);
  else addGramLower(gram, x);
}
