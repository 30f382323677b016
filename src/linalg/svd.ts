// The leading singular triplets of a matrix, exactly or by following them through small changes of the matrix.
import { gramOf, multiply, multiplyInto, orthonormalRows, symmetricEigen } from './dense';
import { rowDots, scaleRowsInPlace } from './elementwise';
import { copyOf, type Matrix, rowsOf, type Shape, submatrix, toFloat32, toFloat64 } from './matrix';

/** Below this share of the largest, a singular value is float32 rounding and has no direction. */
const NEGLIGIBLE = 2e-7;

/** a ≈ leftᵀ · diag(values) · right, by falling value. For a value of zero, one of the two vectors is zero. */
export interface Svd {
  /** [rank, rows] */
  readonly left: Matrix;
  readonly values: Float64Array;
  /** [rank, cols] */
  readonly right: Matrix;
}

const isWide = ({ rows, cols }: Shape): boolean => rows <= cols;

function oriented(a: Shape, short: Matrix, values: Float64Array, long: Matrix): Svd {
  return isWide(a) ? { left: short, values, right: long } : { left: long, values, right: short };
}

/** From the eigenvectors of the smaller Gram matrix, in float64 since it squares the condition number. */
export function truncatedSvd(a: Matrix, rank: number): Svd {
  const side = Math.min(a.rows, a.cols);
  const { vectors } = symmetricEigen(gramOf(toFloat64(a), isWide(a) ? 'rows' : 'columns'));
  const falling = Array.from({ length: Math.min(rank, side) }, (_, i) => side - 1 - i);
  const short = toFloat32(submatrix(vectors, falling, undefined));
  const long = multiply(short, a, { transposeB: !isWide(a) });
  const values = rowDots(long, long)
    .map(Math.sqrt)
    .map((value, _, [largest]) => (value > Math.max(NEGLIGIBLE * largest, 1e-37) ? value : 0));
  const inverses = values.map((value) => (value > 0 ? 1 / value : 0));
  return oriented(a, short, values, scaleRowsInPlace(long, inverses));
}

export function leading({ left, values, right }: Svd, rank: number): Svd {
  return { left: rowsOf(left, 0, rank), values: values.subarray(0, rank), right: rowsOf(right, 0, rank) };
}

/** diag(values) · right */
export function scaledRight({ values, right }: Svd): Matrix {
  return scaleRowsInPlace(copyOf(right), values);
}

/** Writes the matrix that the triplets stand for. */
export function expandInto(to: Matrix, svd: Svd): Matrix {
  return multiplyInto(to, svd.left, scaledRight(svd), { transposeA: true });
}

/** How many vectors are followed. Those beyond `rank` hasten convergence where the spectrum is flat at the cut. */
function followed(rank: number, mostRank: number): number {
  return rank + Math.max(8, Math.min(32, Math.floor(mostRank / 4)));
}

const canFollow = ({ rows, cols }: Shape, vectors: number): boolean => 2 * vectors < Math.min(rows, cols);

/**
 * The truncated SVDs of a matrix that changes a little between calls: exact the first time, and then one subspace
 * iteration from the last vectors. That fits the matrix at least as well as the last row or column space would.
 */
export class SvdTracker {
  /** The vectors of the longer side. */
  private guess?: Matrix;

  constructor(private readonly mostRank: number) {}

  next(a: Matrix, rank = this.mostRank): Svd {
    const wide = isWide(a);
    const size = followed(rank, this.mostRank);
    if (!this.guess || !canFollow(a, size)) {
      const exact = truncatedSvd(a, followed(this.mostRank, this.mostRank));
      this.guess = copyOf(wide ? exact.right : exact.left);
      return leading(exact, rank);
    }
    const guess = rowsOf(this.guess, 0, size);
    const basis = orthonormalRows(multiply(guess, a, { transposeB: wide }));
    const inner = truncatedSvd(multiply(basis, a, { transposeB: !wide }), size);
    guess.data.set(inner.right.data);
    const { left, values, right } = leading(inner, rank);
    return oriented(a, multiply(left, basis), values, right);
  }
}

/** In float32 GEMM flops that take as long. */
export function exactSvdFlops({ rows, cols }: Shape): number {
  const side = Math.min(rows, cols);
  return 3.5 * side * rows * cols + 17 * side ** 3 + 4000 * side ** 2;
}

/** Of a call to `SvdTracker.next` after the first. */
export function trackedSvdFlops(shape: Shape, rank: number, mostRank = rank): number {
  const { rows, cols } = shape;
  const size = followed(rank, mostRank);
  if (!canFollow(shape, size)) return exactSvdFlops(shape);
  return (
    5 * size * rows * cols +
    12 * size ** 2 * Math.min(rows, cols) +
    exactSvdFlops({ rows: size, cols: Math.max(rows, cols) })
  );
}
