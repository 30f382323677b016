// Protocol buffers as plain objects, driven by a table of fields. Fields not in the table are kept as bytes.
import protobuf, { type Long, type Reader, type Writer } from 'protobufjs/minimal';

/** A number where that is exact, else a bigint. */
export type Int64 = number | bigint;

/** Bytes that are read or made only when they are wanted. */
export interface Deferred {
  readonly bytes: number;
  read(start: number, length: number): Uint8Array;
}

/** `int` is a size or a code; `int64` keeps every bit; `fixed` is a list of floats or doubles, left as its bytes. */
type Scalar = 'int' | 'int64' | 'float' | 'string' | 'bytes' | 'fixed';
/** `list` fields may be absent from an object; `always` fields decode to an empty list or string at least. */
type Flag = 'list' | 'packed' | 'always' | 'deferred';
/** A `deferred` field is a second name, for writing only, of a field of bytes. */
type Field = readonly [number: number, type: Scalar | (() => Schema), ...flags: Flag[]];
export type Schema = Readonly<Record<string, Field>>;

export interface Message {
  /** The fields that the schema does not name, with their tags. */
  unknown?: Uint8Array[];
}
type Fields = Message & Record<string, unknown>;

const [VARINT, FIXED64, DELIMITED, FIXED32] = [0, 1, 2, 5];
const WIRE_TYPES = {
  int: VARINT,
  int64: VARINT,
  float: FIXED32,
  string: DELIMITED,
  bytes: DELIMITED,
  fixed: DELIMITED,
};
const COPIED_BYTES = 4096;
const CHUNK_BYTES = 1 << 30;
const MOST_DEPTH = 100;
/** A message of two bytes takes about a hundred in memory. The largest real graphs have under a million. */
const MOST_MESSAGES = 5_000_000;
/** In lists, as opposed to raw bytes. */
const MOST_NUMBERS = 100_000_000;

function readInt64(reader: Reader): Int64 {
  const { low, high } = reader.int64();
  const value = high * 2 ** 32 + (low >>> 0);
  return Number.isSafeInteger(value) ? value : (BigInt(high) << 32n) + BigInt(low >>> 0);
}

function longOf(value: Int64): number | Long {
  if (typeof value === 'number') return value;
  return { low: Number(BigInt.asIntN(32, value)), high: Number(BigInt.asIntN(32, value >> 32n)), unsigned: false };
}

function readScalar(reader: Reader, type: Exclude<Scalar, 'fixed'>): unknown {
  if (type === 'int') return Number(readInt64(reader));
  return type === 'int64' ? readInt64(reader) : reader[type]();
}

function take(reader: Reader, length: number): Uint8Array {
  const start = reader.pos;
  return reader.skip(length).buf.subarray(start, reader.pos);
}

const fieldsByNumber = new WeakMap<Schema, Map<number, [string, Field]>>();

function numbered(schema: Schema): Map<number, [string, Field]> {
  let fields = fieldsByNumber.get(schema);
  if (!fields) {
    const readable = Object.entries(schema).filter(([, field]) => !field.includes('deferred'));
    fields = new Map(readable.map((entry) => [entry[1][0], entry]));
    fieldsByNumber.set(schema, fields);
  }
  return fields;
}

function read(schema: Schema, bytes: Uint8Array, depth: number, count: { messages: number; numbers: number }): Fields {
  if (depth > MOST_DEPTH) throw new RangeError(`messages are nested more than ${MOST_DEPTH} deep`);
  const reader = protobuf.Reader.create(bytes);
  const fields = numbered(schema);
  const message: Fields = {};
  const append = (key: string, value: unknown): void => {
    if (typeof value === 'number' ? ++count.numbers > MOST_NUMBERS : ++count.messages > MOST_MESSAGES) {
      throw new RangeError(`it lists more than ${MOST_MESSAGES} items or ${MOST_NUMBERS} numbers`);
    }
    message[key] ??= [];
    (message[key] as unknown[]).push(value);
  };
  while (reader.pos < reader.len) {
    const start = reader.pos;
    const tag = reader.uint32();
    const wireType = tag & 7;
    const known = fields.get(tag >>> 3);
    if (!known) {
      reader.skipType(wireType);
      append('unknown', bytes.subarray(start, reader.pos));
      continue;
    }
    const [key, field] = known;
    const type = field[1];
    const expected = typeof type === 'function' ? DELIMITED : WIRE_TYPES[type];
    if (type === 'fixed') {
      append(key, wireType === DELIMITED ? reader.bytes() : take(reader, wireType === FIXED64 ? 8 : 4));
    } else if (wireType === expected) {
      const value =
        typeof type === 'function' ? read(type(), reader.bytes(), depth + 1, count) : readScalar(reader, type);
      if (field.includes('list')) append(key, value);
      else message[key] = value;
    } else if (wireType === DELIMITED && field.includes('list') && typeof type !== 'function') {
      const packed = protobuf.Reader.create(reader.bytes());
      while (packed.pos < packed.len) append(key, readScalar(packed, type));
    } else throw new RangeError(`field ${key} has the wrong wire type`);
  }
  for (const [key, field] of fields.values()) {
    const parts = field[1] === 'fixed' ? (message[key] as Uint8Array[] | undefined) : undefined;
    if (parts) message[key] = parts.length === 1 ? parts[0] : Buffer.concat(parts);
    if (field.includes('always')) message[key] ??= field.includes('list') ? [] : '';
  }
  return message;
}

function writeScalar(writer: Writer, type: Scalar, value: unknown): void {
  if (type === 'int' || type === 'int64') writer.int64(longOf(value as Int64));
  else if (type === 'float') writer.float(value as number);
  else writer.string(value as string);
}

/** An encoded message. Its large fields are pieces of their own, so that they are not copied at each level. */
export type Pieces = (Uint8Array | Deferred)[];

export function sizeOfPieces(pieces: Pieces): number {
  return pieces.reduce((size, piece) => size + ('bytes' in piece ? piece.bytes : piece.length), 0);
}

export function encodeMessage(schema: Schema, message: Message): Pieces {
  const pieces: Pieces = [];
  let writer = protobuf.Writer.create();
  const writeDelimited = (content: Pieces): void => {
    writer.uint64(sizeOfPieces(content));
    for (const piece of content) {
      if (!('bytes' in piece) && piece.length < COPIED_BYTES) writer.raw(piece);
      else {
        pieces.push(writer.finish(), piece);
        writer = protobuf.Writer.create();
      }
    }
  };
  for (const [key, field] of Object.entries(schema)) {
    const value = (message as Fields)[key];
    if (value === undefined || (value === '' && field.includes('always'))) continue;
    const [number, type] = field;
    const values = field.includes('list') ? (value as unknown[]) : [value];
    if (typeof type !== 'function' && field.includes('packed')) {
      writer.uint32(number * 8 + DELIMITED).fork();
      for (const each of values) writeScalar(writer, type, each);
      writer.ldelim();
      continue;
    }
    for (const each of values) {
      writer.uint32(number * 8 + (typeof type === 'function' ? DELIMITED : WIRE_TYPES[type]));
      if (typeof type === 'function') writeDelimited(encodeMessage(type(), each as Message));
      else if (type === 'bytes' || type === 'fixed') writeDelimited([each as Uint8Array | Deferred]);
      else writeScalar(writer, type, each);
    }
  }
  for (const bytes of message.unknown ?? []) writer.raw(bytes);
  return [...pieces, writer.finish()];
}

/** Fields of bytes are views into `bytes`. Throws if the bytes are not such a message. */
export function decodeMessage<T extends Message>(schema: Schema, bytes: Uint8Array): T {
  return read(schema, bytes, 0, { messages: 0, numbers: 0 }) as T;
}

export function* chunksOfPieces(pieces: Pieces): Generator<Uint8Array> {
  for (const piece of pieces) {
    if (!('bytes' in piece)) yield piece;
    else
      for (let at = 0; at < piece.bytes; at += CHUNK_BYTES)
        yield piece.read(at, Math.min(CHUNK_BYTES, piece.bytes - at));
  }
}
