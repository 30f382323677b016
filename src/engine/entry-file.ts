// One entry of the cache as a file. It is a row of frames, each [length, checksum, bytes]: first the value without its
// arrays, then each array in packed runs. So an entry of any size takes no memory beyond its own arrays.
import { closeSync, fstatSync, openSync, readSync, writeFileSync } from 'node:fs';
import { DefaultDeserializer, DefaultSerializer } from 'node:v8';
import { crc32 } from 'node:zlib';
import { LARGEST_ALLOCATION } from '../base/memory';
import { compactInto, expandInto, PACKED_RUN_BYTES, RUN_BYTES, type Run } from '../linalg/compact';

const HEAD_BYTES = 8;
/** A run of float32 zeros packs to a bit for each. */
const BEST_RATIO = 32;
const ARRAYS = [
  Uint8Array,
  Float32Array,
  Float64Array,
  Int32Array,
  Uint32Array,
  Int16Array,
  Uint16Array,
  Int8Array,
  BigInt64Array,
  BigUint64Array,
];

const scratch = Buffer.allocUnsafeSlow(HEAD_BYTES + PACKED_RUN_BYTES);

export class DamagedEntry extends Error {}

function* runsOf(array: ArrayBufferView): Generator<Run> {
  const values =
    array instanceof Float32Array ? array : new Uint8Array(array.buffer, array.byteOffset, array.byteLength);
  const step = RUN_BYTES / values.BYTES_PER_ELEMENT;
  for (let start = 0; start < values.length; start += step) yield values.subarray(start, start + step);
}

class OutlineWriter extends DefaultSerializer {
  readonly arrays: ArrayBufferView[] = [];

  _writeHostObject(array: ArrayBufferView): void {
    const type = ARRAYS.findIndex((Type) => array instanceof Type);
    if (type < 0) throw new Error(`The cache cannot hold a ${array.constructor.name}.`);
    this.writeUint32(type);
    this.writeDouble(array.byteLength);
    this.arrays.push(array);
  }
}

class OutlineReader extends DefaultDeserializer {
  readonly arrays: ArrayBufferView[] = [];

  constructor(
    outline: Buffer,
    private bytesLeft: number,
  ) {
    super(outline);
  }

  _readHostObject(): ArrayBufferView {
    const [Type, bytes] = [ARRAYS[this.readUint32()], this.readDouble()];
    this.bytesLeft -= bytes;
    if (!(bytes <= LARGEST_ALLOCATION && this.bytesLeft >= 0)) throw new DamagedEntry();
    const array = new Type(bytes / Type.BYTES_PER_ELEMENT);
    this.arrays.push(array);
    return array;
  }
}

/** Returns the file's size. The checksums start from `key`, so the file is valid under no other name. */
export function writeEntry(path: string, key: string, value: unknown): number {
  const writer = new OutlineWriter();
  writer.writeHeader();
  writer.writeValue(value);
  const descriptor = openSync(path, 'wx');
  let [checksum, size] = [crc32(key), 0];
  const write = (frame: Buffer): void => {
    checksum = crc32(frame.subarray(HEAD_BYTES), checksum);
    frame.writeUInt32LE(frame.length - HEAD_BYTES, 0);
    frame.writeUInt32LE(checksum, 4);
    writeFileSync(descriptor, frame);
    size += frame.length;
  };
  try {
    write(Buffer.concat([Buffer.alloc(HEAD_BYTES), writer.releaseBuffer()]));
    for (const array of writer.arrays) {
      for (const run of runsOf(array))
        write(scratch.subarray(0, HEAD_BYTES + compactInto(scratch.subarray(HEAD_BYTES), run)));
    }
  } finally {
    closeSync(descriptor);
  }
  return size;
}

/** Throws DamagedEntry, or the file system's own error. */
export function readEntry(path: string, key: string): unknown {
  const descriptor = openSync(path, 'r');
  try {
    const { size } = fstatSync(descriptor);
    let [checksum, left] = [crc32(key), size];
    const take = (length: number): Buffer => {
      if (length > Math.min(left, LARGEST_ALLOCATION)) throw new DamagedEntry();
      const bytes = length <= scratch.length ? scratch.subarray(0, length) : Buffer.allocUnsafeSlow(length);
      if (readSync(descriptor, bytes) !== length) throw new DamagedEntry();
      left -= length;
      return bytes;
    };
    const nextFrame = (): Buffer => {
      const head = take(HEAD_BYTES);
      const stated = head.readUInt32LE(4);
      const bytes = take(head.readUInt32LE(0));
      checksum = crc32(bytes, checksum);
      if (checksum !== stated) throw new DamagedEntry();
      return bytes;
    };
    const reader = new OutlineReader(nextFrame(), BEST_RATIO * size);
    reader.readHeader();
    const value = reader.readValue();
    for (const array of reader.arrays) for (const run of runsOf(array)) expandInto(run, nextFrame());
    return value;
  } finally {
    closeSync(descriptor);
  }
}
