// A grid's codes in equal blocks along each row, each with one scale and zero point, as ONNX's operators take them.
import { packBits } from '../../../linalg/bits';
import type { Matrix } from '../../../linalg/matrix';
import type { Grid } from '../../../methods/result';

/** The rows and columns of a matrix that an export keeps. */
export interface Piece {
  /** Names the tensors that are made of it. */
  readonly label: string;
  readonly values: Matrix;
  readonly grid?: Grid;
  /** 0 where a value is zero whatever its code. */
  readonly kept?: Uint8Array;
  readonly rows: readonly number[];
  readonly columns: readonly number[];
}

export interface Blocks {
  /** The column at each position; −1 where a group is filled up to whole blocks. */
  readonly columns: readonly number[];
  /** [rows, positions] */
  readonly codes: Uint8Array;
  /** [rows, blocks] */
  readonly scales: Float32Array;
  readonly zeroPoints: Uint8Array;
}

/** The piece's columns by their tile. */
export function groupsOf({ columns }: Piece, { tile, columnGroups }: Grid): Map<number, number[]> {
  const groups = new Map<number, number[]>();
  for (const column of columns) {
    const group = columnGroups?.[column] ?? Math.floor(column / tile.cols);
    groups
      .set(group, groups.get(group) ?? [])
      .get(group)
      ?.push(column);
  }
  return groups;
}

/** For a grid without offsets. */
export function inBlocks(piece: Piece, grid: Grid, size: number): Blocks {
  const { rows, values, kept } = piece;
  const blocks = [...groupsOf(piece, grid)].flatMap(([group, members]) =>
    Array.from({ length: Math.ceil(members.length / size) }, (_, block) => ({
      group,
      columns: Array.from({ length: size }, (_, at) => members[block * size + at] ?? -1),
    })),
  );
  const scales = new Float32Array(rows.length * blocks.length);
  const zeroPoints = new Uint8Array(scales.length);
  const codes = new Uint8Array(scales.length * size);
  for (let index = 0; index < scales.length; index++) {
    const row = rows[Math.floor(index / blocks.length)];
    const { group, columns } = blocks[index % blocks.length];
    const tile = Math.floor(row / grid.tile.rows) * grid.scales.cols + group;
    const zero = grid.zeroPoints?.[tile] ?? 2 ** (grid.bits - 1);
    scales[index] = grid.scales.data[tile];
    zeroPoints[index] = zero;
    for (let at = 0; at < size; at++) {
      const from = row * values.cols + columns[at];
      codes[index * size + at] = columns[at] < 0 || kept?.[from] === 0 ? zero : grid.codes[from];
    }
  }
  return { columns: blocks.flatMap(({ columns }) => columns), codes, scales, zeroPoints };
}

/** Packs each row of `cols` fields into whole bytes. */
export function packRows(fields: Uint8Array, cols: number, bits: number): Uint8Array {
  const rows = Array.from({ length: fields.length / cols }, (_, row) => fields.subarray(row * cols, (row + 1) * cols));
  return Buffer.concat(rows.map((row) => packBits(row, bits)));
}
