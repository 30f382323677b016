import { type Matrix, rowsOf, type Shape, zeros } from '../../linalg/matrix';
import { reduceExtreme, reduceMean } from '../../linalg/tiles';

/** Rows `start` to `end` (exclusive). They may share memory with a cache, so do not write to them. */
export type ReadRows = (start: number, end: number) => Matrix;

/** A matrix that is read in bands of rows, so that it need never be in memory as a whole. */
export interface Plane extends Shape {
  readonly read: ReadRows;
  /** What a zoomed-out cell holds: its value of largest magnitude, or its mean. */
  readonly reduction: 'extreme' | 'mean';
  /** The mean is weighted by the squares of these. */
  readonly weights?: ReadRows;
  readonly marginal: 'rms' | 'mean';
}

/** A band of this many values stays in the processor's cache between passes. */
const BAND_VALUES = 1 << 18;

export function signedPlane({ rows, cols }: Shape, read: ReadRows): Plane {
  return { rows, cols, read, reduction: 'extreme', marginal: 'rms' };
}

export function planeOf(matrix: Matrix): Plane {
  return signedPlane(matrix, (start, end) => rowsOf(matrix, start, end));
}

/** Cuts rows `start` to `end` into [start, end] bands whose height is a multiple of `step`. */
export function* bands(shape: Shape, step = 1, start = 0, end = shape.rows): Generator<[number, number]> {
  const height = step * Math.max(1, Math.floor(BAND_VALUES / (step * shape.cols)));
  for (let top = start; top < end; top += height) yield [top, Math.min(end, top + height)];
}

export function cellsFor({ rows, cols }: Shape, block: Shape): Matrix {
  return zeros(Math.ceil(rows / block.rows), Math.ceil(cols / block.cols));
}

/** The rows of `cells` that stand for rows `start` to `end` of the values. */
export function cellRows(cells: Matrix, block: Shape, start: number, end: number): Matrix {
  return rowsOf(cells, start / block.rows, Math.ceil(end / block.rows));
}

/** Rows `start` to `end` of the plane, with one cell for each `block` of values. */
export function reduceRows(plane: Plane, block: Shape, start: number, end: number): Matrix {
  const cells = cellsFor({ rows: end - start, cols: plane.cols }, block);
  for (const [top, bottom] of bands(plane, block.rows, start, end)) {
    const into = cellRows(cells, block, top - start, bottom - start);
    if (plane.reduction === 'extreme') reduceExtreme(into, plane.read(top, bottom), block);
    else reduceMean(into, plane.read(top, bottom), block, plane.weights?.(top, bottom));
  }
  return cells;
}
