// What a packed file says of itself, and the parts that follow from that. docs/packed-format.md is the specification.
import * as z from 'zod';
import { indexBits, packedBytes } from '../../linalg/bits';
import type { Shape } from '../../linalg/matrix';

export const VERSION_KEY = 'sparselens.packed';
export const MANIFEST_KEY = 'sparselens.manifest';
export const VERSION = 1;

/** The entries that are not parts of a layer. */
export const ENTRIES = { tensor: 'tensor/', file: 'file/', gguf: 'gguf', onnx: 'onnx' };

const count = z.int().nonnegative();
const size = z.int().positive();
const sizes = z.array(count).max(32);

const GRID = z.object({
  bits: size.max(8),
  tile: z.object({ rows: size, cols: size }),
  zeroPoints: z.boolean(),
  offsets: z.boolean(),
  columnGroups: z.boolean(),
});
const MASK = z.object({ encoding: z.enum(['bits', 'indices', 'groups', 'columns']), size, kept: count });
const LAYER = z.object({
  rows: size,
  cols: size,
  order: z.object({ shape: sizes, strides: sizes }).optional(),
  mask: MASK.optional(),
  grid: GRID.optional(),
  wrappers: z.object({ left: size, right: size }).optional(),
  lowRank: z.object({ rank: size, leftGrid: GRID.optional(), rightGrid: GRID.optional() }).optional(),
});
const TENSOR = z.object({ name: z.string(), dtype: z.string(), shape: sizes, layer: LAYER.optional() });

export const MANIFEST = z.object({ source: z.enum(['safetensors', 'gguf', 'onnx']), tensors: z.array(TENSOR) });

export type GridInfo = z.infer<typeof GRID>;
export type MaskInfo = z.infer<typeof MASK>;
export type LayerInfo = z.infer<typeof LAYER>;
export type PackedTensor = z.infer<typeof TENSOR>;
export type Manifest = z.infer<typeof MANIFEST>;

export interface PartInfo {
  readonly dtype: string;
  readonly shape: readonly number[];
}

export function partEntry(part: string, tensor: string): string {
  return `${part}/${tensor}`;
}

export function tilesOf({ tile }: GridInfo, { rows, cols }: Shape): Shape {
  return { rows: Math.ceil(rows / tile.rows), cols: Math.ceil(cols / tile.cols) };
}

/** How many fields a mask has, and their width. */
export function maskFields({ encoding, size, kept }: MaskInfo, { rows, cols }: Shape): [count: number, width: number] {
  const units = (rows * cols) / size;
  if (encoding === 'columns') return [cols / size, 1];
  if (encoding === 'groups') return [kept, indexBits(size)];
  return encoding === 'bits' ? [units, 1] : [kept / size, indexBits(units)];
}

function stream(count: number, width: number): PartInfo {
  return { dtype: 'U8', shape: [packedBytes(count, width)] };
}

function matrixParts(
  prefix: string,
  shape: Shape,
  values: number,
  dtype: string,
  grid?: GridInfo,
): [string, PartInfo][] {
  if (!grid) return [[`${prefix}values`, { dtype, shape: [values] }]];
  const { rows, cols } = tilesOf(grid, shape);
  const table = { dtype: 'F16', shape: [rows, cols] };
  const parts = {
    codes: stream(values, grid.bits),
    scales: table,
    zero_points: grid.zeroPoints && stream(rows * cols, grid.bits),
    offsets: grid.offsets && table,
    column_groups: grid.columnGroups && stream(shape.cols, indexBits(cols)),
  };
  return Object.entries(parts).flatMap(([name, part]): [string, PartInfo][] => (part ? [[prefix + name, part]] : []));
}

/** Every part of a layer whose unquantized values are of type `dtype`. */
export function partsOfLayer(layer: LayerInfo, dtype: string): Map<string, PartInfo> {
  const { rows, cols, mask, grid, wrappers, lowRank } = layer;
  const parts = matrixParts('', layer, mask?.kept ?? rows * cols, dtype, grid);
  if (mask) parts.push(['mask', stream(...maskFields(mask, layer))]);
  if (wrappers) {
    parts.push(['left_wrapper', { dtype, shape: [rows, wrappers.left] }]);
    parts.push(['right_wrapper', { dtype, shape: [cols, wrappers.right] }]);
  }
  if (lowRank) {
    const { rank, leftGrid, rightGrid } = lowRank;
    parts.push(...matrixParts('left_', { rows, cols: rank }, rows * rank, dtype, leftGrid));
    parts.push(...matrixParts('right_', { rows: rank, cols }, rank * cols, dtype, rightGrid));
  }
  return new Map(parts);
}
