// Products and factorizations, in the precision of their arguments (native/src/linalg.rs).
import { addon } from './addon';
import { copyOf, type Floats, type Matrix, zerosLike } from './matrix';

type Any = Matrix<Floats>;

interface Kernels {
  gemm(c: Any, a: Any, b: Any, flipA: boolean, flipB: boolean, alpha: number, accumulate: boolean): void;
  gram(gram: Any, x: Any, ofRows: boolean): void;
  mirror(a: Any): void;
  transpose(to: Any, from: Any): void;
  cholesky(a: Any): number | null;
  invert(inverse: Any, lower: Any): void;
  inverse(inverse: Any, inverted: Any): void;
  solve(b: Any, lower: Any): void;
  eigen(values: Floats, vectors: Any, a: Any): boolean;
  orthonormal(q: Any, a: Any): void;
}

function kernel<Name extends keyof Kernels>(name: Name, like: Any): Kernels[Name] {
  return addon<Record<string, Kernels[Name]>>()[`${name}${like.data.BYTES_PER_ELEMENT * 8}`];
}

export interface Product {
  transposeA?: boolean;
  transposeB?: boolean;
  alpha?: number;
}

/** c = alpha · a · b, or c += that if `accumulate`. */
export function multiplyInto<Data extends Floats>(
  c: Matrix<Data>,
  a: Matrix<Data>,
  b: Matrix<Data>,
  { transposeA = false, transposeB = false, alpha = 1, accumulate = false }: Product & { accumulate?: boolean } = {},
): Matrix<Data> {
  kernel('gemm', c)(c, a, b, transposeA, transposeB, alpha, accumulate);
  return c;
}

export function multiply<Data extends Floats>(a: Matrix<Data>, b: Matrix<Data>, product: Product = {}): Matrix<Data> {
  const c = zerosLike(a, product.transposeA ? a.cols : a.rows, product.transposeB ? b.rows : b.cols);
  return multiplyInto(c, a, b, product);
}

export function transpose<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  const flipped = zerosLike(a, a.cols, a.rows);
  kernel('transpose', a)(flipped, a);
  return flipped;
}

/** Adds xᵀ x to the lower triangle of `gram`; `mirrorLower` completes it. */
export function addGramLower<Data extends Floats>(gram: Matrix<Data>, x: Matrix<Data>): void {
  kernel('gram', x)(gram, x, false);
}

export function mirrorLower<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  kernel('mirror', a)(a);
  return a;
}

/** xᵀ x, or x xᵀ for the Gram matrix of the rows. */
export function gramOf<Data extends Floats>(x: Matrix<Data>, of: 'columns' | 'rows' = 'columns'): Matrix<Data> {
  const size = of === 'rows' ? x.rows : x.cols;
  const gram = zerosLike(x, size, size);
  kernel('gram', x)(gram, x, of === 'rows');
  return mirrorLower(gram);
}

export class NotPositiveDefinite extends Error {
  constructor(readonly pivot: number) {
    super(`The matrix is not positive definite (pivot ${pivot}).`);
  }
}

/** The lower triangular L with L Lᵀ = a, for a symmetric a. Throws NotPositiveDefinite. */
export function cholesky<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  return choleskyInPlace(copyOf(a));
}

export function choleskyInPlace<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  const pivot = kernel('cholesky', a)(a);
  if (pivot !== null) throw new NotPositiveDefinite(pivot);
  return a;
}

export function invertLower<Data extends Floats>(lower: Matrix<Data>): Matrix<Data> {
  const inverse = zerosLike(lower);
  kernel('invert', lower)(inverse, lower);
  return inverse;
}

/** (L Lᵀ)⁻¹ from the Cholesky factor L. */
export function inverseFromCholesky<Data extends Floats>(lower: Matrix<Data>): Matrix<Data> {
  const inverse = zerosLike(lower);
  kernel('inverse', lower)(inverse, invertLower(lower));
  return inverse;
}

/** Replaces b by b (L Lᵀ)⁻¹: one solve for each of its rows. */
export function solveRowsInPlace<Data extends Floats>(b: Matrix<Data>, lower: Matrix<Data>): Matrix<Data> {
  kernel('solve', b)(b, lower);
  return b;
}

/** Eigenvalues in rising order, with their vectors as rows. */
export function symmetricEigen<Data extends Floats>(a: Matrix<Data>): { values: Data; vectors: Matrix<Data> } {
  const values = zerosLike(a, 1, a.rows).data;
  const vectors = zerosLike(a);
  if (!kernel('eigen', a)(values, vectors, a)) throw new Error('The eigenvalue solver did not converge.');
  return { values, vectors };
}

/** Orthonormal rows that span the rows of a. */
export function orthonormalRows<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  const basis = zerosLike(a);
  kernel('orthonormal', a)(basis, a);
  return basis;
}
