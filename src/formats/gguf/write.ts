import { dataOf, entryBytes, type OutputFile, type TensorEntry } from '../output';
import { findStorageType } from '../storage-types';
import { UNKNOWN_TYPE } from './header';
import { alignmentOf, alignUp, type GgufKey, VALUE_TYPES } from './values';

const VERSION = 3;

interface Scalars {
  u16: number;
  u32: number;
  i32: number;
  f32: number;
  bool: boolean;
  string: string;
}

function u32(value: number): Uint8Array {
  return new Uint8Array(Uint32Array.of(value).buffer);
}

function u64(value: number): Uint8Array {
  return new Uint8Array(BigUint64Array.of(BigInt(value)).buffer);
}

function strings(texts: readonly string[]): Uint8Array {
  const bytes = Buffer.alloc(texts.reduce((sum, text) => sum + 8 + Buffer.byteLength(text), 0));
  let at = 0;
  for (const text of texts) {
    const length = bytes.write(text, at + 8);
    bytes.writeUInt32LE(length, at);
    at += 8 + length;
  }
  return bytes;
}

const NUMBER_ARRAYS = { u16: Uint16Array, u32: Uint32Array, i32: Int32Array, f32: Float32Array, bool: Uint8Array };

/** A key that holds one value of the type, or an array of them. */
export function ggufKey<Type extends keyof Scalars>(
  name: string,
  type: Type,
  value: Scalars[Type] | readonly Scalars[Type][],
): GgufKey {
  const items: readonly unknown[] = Array.isArray(value) ? value : [value];
  const id = u32(VALUE_TYPES.indexOf(type));
  const kind: keyof Scalars = type;
  return {
    name,
    value,
    record: () =>
      Buffer.concat([
        strings([name]),
        ...(Array.isArray(value) ? [u32(VALUE_TYPES.indexOf('array')), id, u64(items.length)] : [id]),
        kind === 'string'
          ? strings(items as string[])
          : new Uint8Array(new NUMBER_ARRAYS[kind](items.map(Number)).buffer),
      ]),
  };
}

function recordOf({ name, dtype, shape }: TensorEntry, offset: number): Uint8Array {
  const typeId = findStorageType(dtype)?.ggufId ?? Number(dtype.slice(UNKNOWN_TYPE.length));
  return Buffer.concat([strings([name]), u32(shape.length), ...shape.map(u64).reverse(), u32(typeId), u64(offset)]);
}

/** Holds one entry's data at a time, and asks for them in order. */
export function ggufFile(keys: readonly GgufKey[], entries: readonly TensorEntry[]): OutputFile {
  const alignment = alignmentOf(keys);
  const padding = (bytes: number): Uint8Array => new Uint8Array(alignUp(bytes, alignment) - bytes);
  const fields = [
    Buffer.from('GGUF'),
    u32(VERSION),
    u64(entries.length),
    u64(keys.length),
    ...keys.map((key) => key.record()),
  ];
  let dataBytes = 0;
  for (const entry of entries) {
    fields.push(recordOf(entry, dataBytes));
    dataBytes += alignUp(entryBytes(entry), alignment);
  }
  const header = Buffer.concat(fields);
  return {
    bytes: alignUp(header.length, alignment) + dataBytes,
    *chunks() {
      yield header;
      yield padding(header.length);
      for (const entry of entries) {
        yield* dataOf(entry);
        yield padding(entryBytes(entry));
      }
    },
  };
}
