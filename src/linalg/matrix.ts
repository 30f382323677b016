import { InputError } from '../base/errors';
import { LARGEST_ALLOCATION } from '../base/memory';

export type Floats = Float32Array | Float64Array;

/** Row-major and contiguous. A weight is [out, in]; activations are [tokens, in]. */
export interface Matrix<Data extends Floats = Float32Array> {
  readonly rows: number;
  readonly cols: number;
  readonly data: Data;
}

export type Matrix64 = Matrix<Float64Array>;

export interface Shape {
  readonly rows: number;
  readonly cols: number;
}

/** Runs are checked before they start. This catches what they cannot foresee, such as a retry in float64. */
function lengthOf(rows: number, cols: number, width: number): number {
  if (rows * cols * width <= LARGEST_ALLOCATION) return rows * cols;
  throw new InputError(`This needs a matrix of ${rows} × ${cols}, which is over the 2 GiB that one array may take.`);
}

export function zeros(rows: number, cols: number): Matrix {
  return { rows, cols, data: new Float32Array(lengthOf(rows, cols, 4)) };
}

export function zeros64(rows: number, cols: number): Matrix64 {
  return { rows, cols, data: new Float64Array(lengthOf(rows, cols, 8)) };
}

/** Zeros in the precision of `like`. */
export function zerosLike<Data extends Floats>(like: Matrix<Data>, rows = like.rows, cols = like.cols): Matrix<Data> {
  return (like.data instanceof Float64Array ? zeros64(rows, cols) : zeros(rows, cols)) as Matrix<Data>;
}

export function copyOf<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  return { rows: a.rows, cols: a.cols, data: a.data.slice() as Data };
}

export function toFloat32(a: Matrix<Floats>): Matrix {
  return { rows: a.rows, cols: a.cols, data: new Float32Array(a.data) };
}

export function toFloat64(a: Matrix<Floats>): Matrix64 {
  return { rows: a.rows, cols: a.cols, data: new Float64Array(a.data) };
}

/** Rows start to end (exclusive), sharing memory with `a`. */
export function rowsOf<Data extends Floats>(a: Matrix<Data>, start: number, end: number): Matrix<Data> {
  return { rows: end - start, cols: a.cols, data: a.data.subarray(start * a.cols, end * a.cols) as Data };
}

/** The rows of all the parts, in order. One part is returned as it is. */
export function stackRows(parts: readonly Matrix[]): Matrix {
  if (parts.length === 1) return parts[0];
  const stacked = zeros(
    parts.reduce((rows, part) => rows + part.rows, 0),
    parts[0].cols,
  );
  let at = 0;
  for (const { data } of parts) {
    stacked.data.set(data, at);
    at += data.length;
  }
  return stacked;
}

/** One of `groups` equal runs of rows, sharing memory with `a`. */
export function groupOfRows(a: Matrix, group: number, groups: number): Matrix {
  return rowsOf(a, (group * a.rows) / groups, ((group + 1) * a.rows) / groups);
}

/** One of `groups` equal runs of columns: a copy, unless there is only one. */
export function groupOfColumns(a: Matrix, group: number, groups: number): Matrix {
  const width = a.cols / groups;
  return groups === 1
    ? a
    : submatrix(
        a,
        undefined,
        Array.from({ length: width }, (_, j) => group * width + j),
      );
}

export function diagonalOf(a: Matrix<Floats>): Float64Array {
  return Float64Array.from({ length: Math.min(a.rows, a.cols) }, (_, j) => a.data[j * a.cols + j]);
}

/** A copy of the given rows and columns, in the given order; `undefined` takes them all. */
export function submatrix<Data extends Floats>(
  a: Matrix<Data>,
  rows: ArrayLike<number> | undefined,
  cols: ArrayLike<number> | undefined,
): Matrix<Data> {
  const picked = zerosLike(a, rows?.length ?? a.rows, cols?.length ?? a.cols);
  for (let i = 0; i < picked.rows; i++) {
    const from = (rows ? rows[i] : i) * a.cols;
    const to = i * picked.cols;
    if (cols) for (let j = 0; j < cols.length; j++) picked.data[to + j] = a.data[from + cols[j]];
    else picked.data.set(a.data.subarray(from, from + a.cols), to);
  }
  return picked;
}

/** A row length of an odd number of cache lines, which keeps a column from falling into one cache set. */
export function paddedLength(cols: number): number {
  return 16 * (Math.ceil(cols / 16) | 1);
}
