import { multiplyInto, transpose } from './dense';
import { copyOf, type Matrix, rowsOf, zeros } from './matrix';

interface Pair {
  readonly left: Matrix;
  readonly right: Matrix;
}

/** Ŵ = diag(wrappers.left) · core · diag(wrappers.right) + lowRank.left · lowRank.right. */
interface Factored {
  readonly core: Matrix;
  readonly wrappers?: Pair;
  readonly lowRank?: Pair;
}

/** diag(blocks) · a, or diag(blocks)ᵀ · a. */
export function blockDiagonalTimes(blocks: Matrix, a: Matrix, transposed = false): Matrix {
  const product = zeros(a.rows, a.cols);
  for (let top = 0; top < a.rows; top += blocks.cols) {
    const end = top + blocks.cols;
    multiplyInto(rowsOf(product, top, end), rowsOf(blocks, top, end), rowsOf(a, top, end), { transposeA: transposed });
  }
  return product;
}

/** Ŵ as one matrix. It may be the core itself, so do not write to it. */
export function denseOf({ core, wrappers, lowRank }: Factored): Matrix {
  let dense = core;
  if (wrappers) {
    dense = transpose(blockDiagonalTimes(wrappers.right, transpose(blockDiagonalTimes(wrappers.left, core)), true));
  }
  if (!lowRank || lowRank.left.cols === 0) return dense;
  return multiplyInto(copyOf(dense), lowRank.left, lowRank.right, { accumulate: true });
}
