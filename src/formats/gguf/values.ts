// The types of GGUF's metadata values. A type's id is its index.
export const VALUE_TYPES = [
  'u8',
  'i8',
  'u16',
  'i16',
  'u32',
  'i32',
  'f32',
  'bool',
  'string',
  'array',
  'u64',
  'i64',
  'f64',
] as const;
export type ValueType = (typeof VALUE_TYPES)[number];
export type NumberType = Exclude<ValueType, 'string' | 'array'>;

export const NUMBERS: Record<NumberType, { bytes: number; read(from: Buffer, at: number): number | boolean }> = {
  u8: { bytes: 1, read: (from, at) => from.readUInt8(at) },
  i8: { bytes: 1, read: (from, at) => from.readInt8(at) },
  u16: { bytes: 2, read: (from, at) => from.readUInt16LE(at) },
  i16: { bytes: 2, read: (from, at) => from.readInt16LE(at) },
  u32: { bytes: 4, read: (from, at) => from.readUInt32LE(at) },
  i32: { bytes: 4, read: (from, at) => from.readInt32LE(at) },
  f32: { bytes: 4, read: (from, at) => from.readFloatLE(at) },
  bool: { bytes: 1, read: (from, at) => from[at] !== 0 },
  u64: { bytes: 8, read: (from, at) => from.readUInt32LE(at) + from.readUInt32LE(at + 4) * 2 ** 32 },
  i64: { bytes: 8, read: (from, at) => Number(from.readBigInt64LE(at)) },
  f64: { bytes: 8, read: (from, at) => from.readDoubleLE(at) },
};

/** A key with its record as the file holds it: name, type and value. */
export interface GgufKey {
  readonly name: string;
  readonly value: unknown;
  record(): Uint8Array;
}

export function alignmentOf(keys: readonly GgufKey[]): number {
  return Number(keys.find((key) => key.name === 'general.alignment')?.value ?? 32);
}

export function alignUp(offset: number, alignment: number): number {
  return Math.ceil(offset / alignment) * alignment;
}
