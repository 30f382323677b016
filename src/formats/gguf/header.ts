import { InputError } from '../../base/errors';
import { MOST_TENSORS, type StoredTensor } from '../checkpoint';
import { CHUNK_BYTES, type InputFile, truncatedHeader } from '../input-file';
import { bytesOf, STORAGE_TYPES } from '../storage-types';
import { alignmentOf, alignUp, type GgufKey, NUMBERS, VALUE_TYPES, type ValueType } from './values';

const MOST_HEADER_BYTES = 1 << 28;
/** In all lists together. A vocabulary with its scores, types and merges has about a million. */
const MOST_ITEMS = 1 << 24;
const MOST_KEYS = 200_000;
const MOST_NESTING = 8;
const MOST_DIMENSIONS = 8;

/** The dtype of a type id that the table does not list is this and the id. */
export const UNKNOWN_TYPE = 'GGML_TYPE_';

/** One GGUF file. */
export interface GgufPart {
  readonly file: InputFile;
  readonly keys: readonly GgufKey[];
  readonly tensors: readonly StoredTensor[];
}

/** Reads forwards through a header whose length is known only at its end. */
class Cursor {
  position = 0;
  private window: Buffer = Buffer.alloc(0);
  private windowStart = 0;
  private items = 0;

  constructor(readonly file: InputFile) {}

  invalid(why: string): InputError {
    return new InputError(`${this.file.path} is not a valid GGUF file: ${why}.`);
  }

  /** Advances, and returns where the bytes begin in the window. */
  private take(bytes: number): number {
    const start = this.position;
    this.position += bytes;
    if (this.position > this.file.size) throw truncatedHeader(this.file);
    if (this.position > MOST_HEADER_BYTES) throw this.invalid('its header is larger than 256 MiB');
    if (this.position > this.windowStart + this.window.length) {
      this.window = this.file.read(start, Math.max(bytes, CHUNK_BYTES));
      this.windowStart = start;
    }
    return start - this.windowStart;
  }

  number(type: 'u32' | 'u64'): number {
    return this.value(type) as number;
  }

  string(): string {
    const length = this.number('u64');
    const at = this.take(length);
    return this.window.toString('utf8', at, at + length);
  }

  type(): ValueType {
    const id = this.number('u32');
    if (id >= VALUE_TYPES.length) throw this.invalid(`a key has the unknown value type ${id}`);
    return VALUE_TYPES[id];
  }

  list<Item>(count: number, item: () => Item, most = MOST_ITEMS): Item[] {
    if (count > this.file.size - this.position) throw truncatedHeader(this.file);
    if (count > most) throw this.invalid(`it lists ${count} items where ${most} is the limit`);
    this.items += count;
    if (this.items > MOST_ITEMS) throw this.invalid(`its lists hold more than ${MOST_ITEMS} items in all`);
    return Array.from({ length: count }, item);
  }

  value(type: ValueType, depth = 0): unknown {
    if (type === 'string') return this.string();
    if (type === 'array') {
      if (depth === MOST_NESTING) throw this.invalid('its arrays are nested too deeply');
      const itemType = this.type();
      return this.list(this.number('u64'), () => this.value(itemType, depth + 1));
    }
    const at = this.take(NUMBERS[type].bytes);
    return NUMBERS[type].read(this.window, at);
  }
}

export function looksLikeGguf(head: Buffer): boolean {
  return head.toString('latin1', 0, 4) === 'GGUF';
}

function readKey(cursor: Cursor): GgufKey {
  const { file, position: start } = cursor;
  const name = cursor.string();
  const value = cursor.value(cursor.type());
  const length = cursor.position - start;
  return { name, value, record: () => file.read(start, length) };
}

function readRecord(cursor: Cursor): { name: string; shape: number[]; typeId: number; offset: number } {
  const name = cursor.string();
  const rank = cursor.number('u32');
  if (rank > MOST_DIMENSIONS) throw cursor.invalid(`${name} has ${rank} dimensions`);
  const shape = cursor.list(rank, () => cursor.number('u64')).reverse();
  return { name, shape, typeId: cursor.number('u32'), offset: cursor.number('u64') };
}

export function readGgufPart(file: InputFile): GgufPart {
  const cursor = new Cursor(file);
  cursor.number('u32');
  if (!looksLikeGguf(file.read(0, 4))) throw cursor.invalid('it does not begin with "GGUF"');
  const version = cursor.number('u32');
  if (version !== 2 && version !== 3) {
    const kind = version > 0 && version % 2 ** 24 === 0 ? 'big-endian GGUF' : `GGUF version ${version}`;
    throw new InputError(`${file.path} is ${kind}. SparseLens reads little-endian files of versions 2 and 3.`);
  }
  const tensorCount = cursor.number('u64');
  const keys = cursor.list(cursor.number('u64'), () => readKey(cursor), MOST_KEYS);
  const records = cursor.list(tensorCount, () => readRecord(cursor), MOST_TENSORS);
  const alignment = alignmentOf(keys);
  if (!Number.isInteger(Math.log2(alignment)) || alignment < 1 || alignment > CHUNK_BYTES) {
    throw cursor.invalid('general.alignment is not a power of two up to 2^20');
  }
  const start = alignUp(cursor.position, alignment);
  const tensors = records.map(({ name, shape, typeId, offset }, index): StoredTensor => {
    const dtype = STORAGE_TYPES.find((type) => type.ggufId === typeId)?.name;
    // A tensor of an unknown type is taken to reach up to the next one.
    const bytes = dtype ? bytesOf(dtype, shape) : (records[index + 1]?.offset ?? file.size - start) - offset;
    return {
      name,
      dtype: dtype ?? `${UNKNOWN_TYPE}${typeId}`,
      shape,
      file,
      offset: start + offset,
      bytes: Math.max(0, Math.ceil(bytes)),
    };
  });
  return { file, keys, tensors };
}
