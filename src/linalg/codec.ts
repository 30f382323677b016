// Stored bytes to float32 and back (native/src/codec). A `dtype` is a name in src/formats/storage-types.ts.
import { addon } from './addon';

const kernels = addon<{
  decodeStored(dtype: string, bytes: Uint8Array, values: Float32Array): void;
  encodeStored(dtype: string, values: Float32Array, bytes: Uint8Array): void;
  recodeBlocks(dtype: string, values: Float32Array, bytes: Uint8Array): void;
}>;

export function decodeInto(values: Float32Array, dtype: string, bytes: Uint8Array): Float32Array {
  kernels().decodeStored(dtype, bytes, values);
  return values;
}

/** Rounds floats to nearest, ties to even, and Q4_0, Q4_1 and Q8_0 as ggml's reference encoders do. */
export function encodeInto(bytes: Uint8Array, dtype: string, values: Float32Array): Uint8Array {
  kernels().encodeStored(dtype, values, bytes);
  return bytes;
}

/** Gives each value the nearest code under the scale and offset that its block already holds. */
export function recodeInPlace(blocks: Uint8Array, dtype: string, values: Float32Array): Uint8Array {
  kernels().recodeBlocks(dtype, values, blocks);
  return blocks;
}
