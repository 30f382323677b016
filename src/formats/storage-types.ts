// Every way of storing values that we know the size of. A new one is a row here and an arm in native/src/codec.
import { decodeInto, encodeInto } from '../linalg/codec';

export interface StorageType {
  /** As safetensors and GGUF name it. */
  readonly name: string;
  /** Values in a block; 1 for plain numbers. */
  readonly blockLength: number;
  readonly blockBytes: number;
  /** `opaque` types are listed and copied, but not decoded. */
  readonly kind: 'float' | 'integer' | 'quantized' | 'opaque';
  readonly ggufId?: number;
}

type Row = readonly [name: string, blockLength: number, blockBytes: number, ggufId?: number];

// biome-ignore format: a table
const ROWS: Record<StorageType['kind'], readonly Row[]> = {
  float: [
    ['F64', 1, 8, 28], ['F32', 1, 4, 0], ['F16', 1, 2, 1], ['BF16', 1, 2, 30],
    ['F8_E4M3', 1, 1], ['F8_E5M2', 1, 1], ['F8_E4M3FNUZ', 1, 1], ['F8_E5M2FNUZ', 1, 1], ['F8_E8M0', 1, 1],
  ],
  integer: [
    ['I64', 1, 8, 27], ['I32', 1, 4, 26], ['I16', 1, 2, 25], ['I8', 1, 1, 24],
    ['U64', 1, 8], ['U32', 1, 4], ['U16', 1, 2], ['U8', 1, 1], ['BOOL', 1, 1],
  ],
  quantized: [
    ['Q4_0', 32, 18, 2], ['Q4_1', 32, 20, 3], ['Q5_0', 32, 22, 6], ['Q5_1', 32, 24, 7], ['Q8_0', 32, 34, 8],
    ['Q2_K', 256, 84, 10], ['Q3_K', 256, 110, 11], ['Q4_K', 256, 144, 12], ['Q5_K', 256, 176, 13],
    ['Q6_K', 256, 210, 14], ['Q8_K', 256, 292, 15], ['IQ4_NL', 32, 18, 20], ['IQ4_XS', 256, 136, 23],
  ],
  opaque: [
    ['Q8_1', 32, 36, 9], ['IQ2_XXS', 256, 66, 16], ['IQ2_XS', 256, 74, 17], ['IQ3_XXS', 256, 98, 18],
    ['IQ1_S', 256, 50, 19], ['IQ3_S', 256, 110, 21], ['IQ2_S', 256, 82, 22], ['IQ1_M', 256, 56, 29],
    ['TQ1_0', 256, 54, 34], ['TQ2_0', 256, 66, 35], ['MXFP4', 32, 17, 39], ['NVFP4', 64, 36, 40],
    ['C64', 1, 8], ['F4', 2, 1], ['F6_E2M3', 4, 3], ['F6_E3M2', 4, 3],
  ],
};

export const STORAGE_TYPES: readonly StorageType[] = (Object.keys(ROWS) as StorageType['kind'][]).flatMap((kind) =>
  ROWS[kind].map(([name, blockLength, blockBytes, ggufId]) => ({ name, blockLength, blockBytes, kind, ggufId })),
);

const BY_NAME = new Map(STORAGE_TYPES.map((type) => [type.name, type]));

export function findStorageType(dtype: string): StorageType | undefined {
  return BY_NAME.get(dtype);
}

export function storageType(dtype: string): StorageType {
  const type = findStorageType(dtype);
  if (!type) throw new Error(`${dtype} is not a storage type.`);
  return type;
}

export function countOf(shape: readonly number[]): number {
  return shape.reduce((count, size) => count * size, 1);
}

export function bytesOf(dtype: string, shape: readonly number[]): number {
  const { blockLength, blockBytes } = storageType(dtype);
  return (countOf(shape) / blockLength) * blockBytes;
}

/** `bytes` need not be aligned. */
export function decode(dtype: string, bytes: Uint8Array): Float32Array {
  const { blockLength, blockBytes } = storageType(dtype);
  return decodeInto(new Float32Array((bytes.length / blockBytes) * blockLength), dtype, bytes);
}

/** To F64, F32, F16, BF16, Q4_0, Q4_1 or Q8_0. */
export function encode(dtype: string, values: Float32Array): Uint8Array {
  return encodeInto(new Uint8Array(bytesOf(dtype, [values.length])), dtype, values);
}
