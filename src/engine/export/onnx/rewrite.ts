// What the rewrites of a product and of a convolution share.
import { range } from '../../../base/range';
import { floatsOf } from '../../../formats/onnx/values';
import type { Wiring } from '../../../formats/onnx/wiring';
import { countOf } from '../../../formats/storage-types';
import { submatrix } from '../../../linalg/matrix';
import type { Compressed } from '../../../methods/result';
import type { Use } from '../../../models/onnx/layers';
import type { Additions } from './additions';
import type { Piece } from './codes';

export const UNHELD = 'No ONNX operator holds the grid in fewer bytes, so its values were written as floats';

/** A node that gives only some of its channels. */
export interface Narrowing {
  readonly add: Additions;
  readonly wiring: Wiring;
  /** The channels that it gave, and those that it keeps. */
  readonly width: number;
  readonly rows: readonly number[];
}

export interface Rewrite extends Narrowing {
  readonly use: Use;
  readonly dataType: number;
  readonly result: Compressed;
  /** The columns that the core reads. */
  readonly columns: readonly number[];
  /** The columns that the node's input still has. */
  readonly given: readonly number[];
  note(sentence: string): void;
}

export function corePiece({ use, result, rows, columns }: Rewrite): Piece {
  return { label: `${use.name}.core`, values: result.core, grid: result.grid, kept: result.mask?.kept, rows, columns };
}

/** The right and then the left factor; none without a low-rank part. */
export function factorPieces({ use, result: { lowRank }, rows, given }: Rewrite): Piece[] {
  if (!lowRank?.left.cols) return [];
  const rank = range(lowRank.left.cols);
  return [
    { label: `${use.name}.right_factor`, values: lowRank.right, grid: lowRank.rightGrid, rows: rank, columns: given },
    { label: `${use.name}.left_factor`, values: lowRank.left, grid: lowRank.leftGrid, rows, columns: rank },
  ];
}

/** The entries `wanted` of a value that has the entries `given` along `axis`. */
export function selected(
  add: Additions,
  label: string,
  x: string,
  axis: number,
  given: readonly number[],
  wanted: readonly number[],
): string {
  if (given.join() === wanted.join()) return x;
  const positions = new Map(given.map((entry, position) => [entry, position]));
  const indices = add.integers(
    `${label}.inputs`,
    wanted.map((entry) => positions.get(entry) ?? 0),
  );
  return add.op('Gather', [x, indices], { axis });
}

/** A constant without the channels that are gone; the value itself if it is broadcast along them, or not a constant. */
export function sliced({ add, wiring, width, rows }: Narrowing, value: string, axis: number): string {
  const tensor = rows.length < width ? wiring.constant(value) : undefined;
  if (!tensor || tensor.dims.at(axis) !== width) return value;
  const inner = countOf(tensor.dims.slice(axis));
  const data = floatsOf(tensor);
  const columns = rows.flatMap((row) => range(inner / width).map((at) => (row * inner) / width + at));
  const kept = submatrix({ rows: data.length / inner, cols: inner, data }, undefined, columns);
  // Two layers may share a constant and keep different channels of it.
  const label = `${value}.${add.initializers.size}`;
  return add.floats(label, tensor.dataType as number, tensor.dims.with(axis, rows.length), kept.data);
}
