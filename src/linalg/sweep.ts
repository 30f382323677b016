// The kernels of the column sweep and of its factor (native/src/sweep*.rs).
import { addon } from './addon';
import type { Rule } from './levels';
import type { Floats, Matrix } from './matrix';

export interface Pruning {
  readonly kept: Uint8Array;
  /** If not 0, the sweep itself marks `remove` of every `group` columns in `kept`; else it obeys `kept`. */
  readonly group: number;
  readonly remove: number;
}

export interface Rounding {
  readonly codes: Uint8Array;
  /** The `table` and `groups` of levels whose tiles are one row high. */
  readonly levels: Matrix;
  readonly groups: Int32Array;
  readonly rule: Rule;
  /** If not 0, the levels of every `refit` columns are fitted to the updated weights on reaching them. */
  readonly refit: number;
}

interface FactorKernels {
  /** Rows start to end of the L with Lᵀ L = H, from the rows below them. False if a pivot is not positive. */
  factorRows(
    lower: Matrix<Floats>,
    gram: Matrix,
    diagonal: Float64Array,
    order: Int32Array | undefined,
    start: number,
    end: number,
  ): boolean;
  /** Turns rows of the finished L into the form that the sweep reads. */
  foldRows(lower: Matrix<Floats>, start: number, end: number): void;
}

export function factorKernels({ data }: Matrix<Floats>): FactorKernels {
  const kernels = addon<{ [Name in keyof FactorKernels as `${Name}${32 | 64}`]: FactorKernels[Name] }>();
  const bits = data instanceof Float64Array ? 64 : 32;
  return { factorRows: kernels[`factorRows${bits}`], foldRows: kernels[`foldRows${bits}`] };
}

/** Rows per tile in the sweep's layout, [tiles, columns · SWEEP_LANES], where each tile is stored by columns. */
export const SWEEP_LANES = 32;

/** `change` is target − result for the columns that are done, and `current` one block; both are in tiles. */
export const sweepKernels = addon<{
  /** `current` becomes the block of the target from column `start` on, with the updates of all earlier columns. */
  catchUp(change: Matrix, current: Matrix, target: Matrix, factor: Matrix, start: number): void;
  /** scores = current · diag(pivots), in row-major order. */
  scoreBlock(scores: Matrix, current: Matrix, pivots: Float64Array): void;
  /** Returns the block's share of tr(change · H · changeᵀ). */
  sweepBlock(
    change: Matrix,
    current: Matrix,
    rows: number,
    factor: Matrix,
    start: number,
    pruning?: Pruning,
    rounding?: Rounding,
  ): number;
  /** Turns `change` into the result, in row-major order. */
  finishSweep(change: Matrix, target: Matrix): void;
}>;

/** Column j of the result is column order[j] of the rows in `values`. Without an order, `values` itself. */
export function reordered<Values extends Float32Array | Uint8Array>(values: Values, order?: Int32Array): Values {
  if (!order) return values;
  const kernels =
    addon<Record<'reorderFloats' | 'reorderBytes', (to: Values, from: Values, order: Int32Array) => void>>();
  const isBytes = values instanceof Uint8Array;
  const moved = (isBytes ? new Uint8Array(values.length) : new Float32Array(values.length)) as Values;
  kernels[isBytes ? 'reorderBytes' : 'reorderFloats'](moved, values, order);
  return moved;
}
