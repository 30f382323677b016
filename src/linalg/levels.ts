// The levels of uniform quantization grids, as the kernels take them (native/src/grid.rs).
import { type Monitor, silentMonitor } from '../base/monitor';
import { addon } from './addon';
import { type Matrix, rowsOf, type Shape, zeros } from './matrix';

/** Few enough for a clipping search to end in a fraction of a second. */
const VALUES_PER_CALL = 2 ** 19;

export interface CodeRange {
  readonly lowest: number;
  readonly highest: number;
}

/** How the level of a tile follows from its values; see `Fit` in the kernel. */
export interface Rule {
  readonly fit: 'asymmetric' | 'symmetric' | 'absmax' | 'signedMax' | 'offset';
  readonly codes: CodeRange;
  readonly clipping: boolean;
}

export interface Levels {
  /** [tiles down, 3 · tiles across]: the scale, zero point and offset of each tile. */
  readonly table: Matrix;
  readonly tileRows: number;
  /** The tile column of each column. */
  readonly groups: Int32Array;
}

const kernels = addon<{
  roundScales(scales: Float32Array): void;
  fitLevels(table: Matrix, values: Matrix, tileRows: number, tileCols: number, rule: Rule): void;
  encodeValues(
    codes: Uint8Array,
    values: Matrix,
    table: Matrix,
    tileRows: number,
    groups: Int32Array,
    range: CodeRange,
  ): void;
  decodeValues(values: Matrix, codes: Uint8Array, table: Matrix, tileRows: number, groups: Int32Array): void;
}>;

/** Rounds each scale to a float16 value that is finite, and zero only if the scale was. */
export function roundScalesInPlace(scales: Float32Array): Float32Array {
  kernels().roundScales(scales);
  return scales;
}

export function emptyLevels({ rows, cols }: Shape, tile: Shape): Levels {
  return {
    table: zeros(Math.ceil(rows / tile.rows), 3 * Math.ceil(cols / tile.cols)),
    tileRows: tile.rows,
    groups: new Int32Array(cols).map((_, j) => j / tile.cols),
  };
}

/** A grid without its codes, as src/methods/result.ts defines it. */
interface Scaling {
  readonly bits: number;
  readonly tile: Shape;
  readonly scales: Matrix;
  readonly zeroPoints?: Uint8Array;
  readonly offsets?: Float32Array;
  readonly columnGroups?: Int32Array;
}

export function levelsOf({ bits, tile, scales, zeroPoints, offsets, columnGroups }: Scaling, shape: Shape): Levels {
  const { table, tileRows, groups } = emptyLevels(shape, tile);
  const defaultZero = offsets ? 0 : 2 ** (bits - 1);
  for (let i = 0; i < scales.data.length; i++) {
    table.data[3 * i] = scales.data[i];
    table.data[3 * i + 1] = zeroPoints ? zeroPoints[i] : defaultZero;
    table.data[3 * i + 2] = offsets ? offsets[i] : 0;
  }
  return { table, tileRows, groups: columnGroups ?? groups };
}

export function fitLevels(values: Matrix, tile: Shape, rule: Rule, monitor: Monitor = silentMonitor): Levels {
  const levels = emptyLevels(values, tile);
  const bands = Math.ceil(VALUES_PER_CALL / (tile.rows * values.cols));
  for (let top = 0; top < levels.table.rows; top += bands) {
    monitor.progress(top / levels.table.rows);
    const end = Math.min(levels.table.rows, top + bands);
    const part = rowsOf(values, top * tile.rows, Math.min(values.rows, end * tile.rows));
    kernels().fitLevels(rowsOf(levels.table, top, end), part, tile.rows, tile.cols, rule);
  }
  return levels;
}

/** The nearest code to each value; halves go to the even step. */
export function encodeValues(values: Matrix, { table, tileRows, groups }: Levels, range: CodeRange): Uint8Array {
  const codes = new Uint8Array(values.data.length);
  kernels().encodeValues(codes, values, table, tileRows, groups, range);
  return codes;
}

export function decodeInto(values: Matrix, codes: Uint8Array, { table, tileRows, groups }: Levels): Matrix {
  kernels().decodeValues(values, codes, table, tileRows, groups);
  return values;
}
