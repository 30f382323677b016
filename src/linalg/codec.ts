// Stored bytes to float32 and back (native/src/codec). A `dtype` is a name in src/formats/storage-types.ts.
import { addon } from './addon';
import type { Matrix, Shape } from './matrix';

const kernels = addon<{
  decodeStored(dtype: string, bytes: Uint8Array, values: Float32Array): void;
  encodeStored(dtype: string, values: Float32Array, bytes: Uint8Array): void;
  recodeBlocks(dtype: string, values: Float32Array, bytes: Uint8Array): void;
  unpackFields(bits: number, packed: Uint8Array, values: Matrix): void;
  packFields(bits: number, codes: Codes, packed: Uint8Array): void;
  applyScales(values: Matrix, scales: Matrix, zeros: Matrix, rowTiles: Int32Array, columnTiles: Int32Array): void;
  clampFinite(values: Float32Array, limit: number): boolean;
}>;

/** One small unsigned integer for each entry of a matrix. */
export interface Codes extends Shape {
  readonly data: Uint8Array;
}

export function decodeInto(values: Float32Array, dtype: string, bytes: Uint8Array): Float32Array {
  kernels().decodeStored(dtype, bytes, values);
  return values;
}

/** Rounds floats to nearest, and blocks as ggml's reference encoders do, except that Q4_1 too keeps zeros zero. */
export function encodeInto(bytes: Uint8Array, dtype: string, values: Float32Array): Uint8Array {
  kernels().encodeStored(dtype, values, bytes);
  return bytes;
}

/** Gives each value the nearest code under the scale and offset that its block already holds. */
export function recodeInPlace(blocks: Uint8Array, dtype: string, values: Float32Array): Uint8Array {
  kernels().recodeBlocks(dtype, values, blocks);
  return blocks;
}

/** Reads each row's fields of 2, 4 or 8 bits, lowest first, less 2^(bits − 1). Rows may end in padding. */
export function unpackFieldsInto(values: Matrix, bits: number, packed: Uint8Array): Matrix {
  kernels().unpackFields(bits, packed, values);
  return values;
}

/** Packs unsigned fields, lowest first, with each row padded to whole 32-bit words. */
export function packFields(codes: Codes, bits: number): Uint8Array {
  const packed = new Uint8Array(codes.rows * Math.ceil((codes.cols * bits) / 32) * 4);
  kernels().packFields(bits, codes, packed);
  return packed;
}

/** value = (value − zero) · scale, where `tiles` gives each row's and each column's place in the two tables. */
export function applyScalesInPlace(
  values: Matrix,
  scales: Matrix,
  zeros: Matrix,
  tiles: { rows: Int32Array; cols: Int32Array },
): void {
  kernels().applyScales(values, scales, zeros, tiles.rows, tiles.cols);
}

/** Brings finite values within ±limit. True if any was outside. */
export function clampInPlace(values: Float32Array, limit: number): boolean {
  return kernels().clampFinite(values, limit);
}
