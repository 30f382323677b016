// Zip archives, which hold .npz and PyTorch files: stored and deflated entries, with the 64-bit extensions.
import { constants, crc32, inflateRawSync } from 'node:zlib';
import { InputError } from '../base/errors';
import type { InputFile } from './input-file';

/** A run of bytes in a file, or the unpacked content of a zip entry. */
export interface Region {
  readonly file: InputFile;
  /** Where its bytes, packed or not, begin in the file. */
  readonly offset: number;
  readonly size: number;
  readonly deflated?: boolean;
  /** Bytes that the caller owns, at the start of a buffer of their own; fewer where the region ends. */
  read(start: number, length: number): Buffer;
}

export interface ZipEntry extends Region {
  readonly name: string;
  /** Every place in the file that states the entry's CRC. */
  readonly crcOffsets: readonly number[];
}

const [LOCAL, CENTRAL, END, END64, LOCATOR64, DESCRIPTOR] = [
  '\x03\x04',
  '\x01\x02',
  '\x05\x06',
  '\x06\x06',
  '\x06\x07',
  '\x07\x08',
].map((code) => Buffer.from(`PK${code}`).readUInt32LE());
const OVERFLOWED = 0xffffffff;
const MOST_DIRECTORY_BYTES = 32_000_000;
const MOST_INFLATED_BYTES = 2_000_000_000;
/** Deflate cannot shrink data by more. */
const BEST_RATIO = 1032;
/** Reads within this many bytes of an entry's start, as of a header, inflate no more than they need. */
const HEAD_BYTES = 4096;

export function looksLikeZip(head: Buffer): boolean {
  return head.length >= 4 && [LOCAL, END].includes(head.readUInt32LE());
}

export function fileRegion(file: InputFile, offset = 0, size = file.size - offset): Region {
  return { file, offset, size, read: (start, length) => file.read(offset + start, Math.min(length, size - start)) };
}

function damaged(file: InputFile, why: string): InputError {
  return new InputError(`${file.path} is a truncated or damaged zip archive: ${why}. Download or copy it again.`);
}

function record(file: InputFile, offset: number, length: number, signature: number): Buffer {
  const bytes = offset + length <= file.size ? file.read(offset, length) : undefined;
  if (bytes?.readUInt32LE() !== signature) throw damaged(file, 'a record is not where it should be');
  return bytes;
}

function findDirectory(file: InputFile): { offset: number; size: number } {
  const tailStart = Math.max(0, file.size - 0xffff - 42);
  const tail = file.read(tailStart, file.size);
  const end = tail.length < 22 ? -1 : tail.lastIndexOf('PK\x05\x06', tail.length - 22);
  if (end < 0) throw damaged(file, 'the list of its contents is missing');
  if (end < 20 || tail.readUInt32LE(end - 20) !== LOCATOR64) {
    return { size: tail.readUInt32LE(end + 12), offset: tail.readUInt32LE(end + 16) };
  }
  const end64 = record(file, Number(tail.readBigUInt64LE(end - 12)), 56, END64);
  return { size: Number(end64.readBigUInt64LE(40)), offset: Number(end64.readBigUInt64LE(48)) };
}

/** Replaces the sizes and offset that overflow 32 bits by those of the zip64 field. */
function widened(values: number[], extra: Buffer): number[] {
  let at = 0;
  while (at + 4 <= extra.length && extra.readUInt16LE(at) !== 1) at += 4 + extra.readUInt16LE(at + 2);
  at -= 4;
  return values.map((value) => {
    if (value !== OVERFLOWED) return value;
    at += 8;
    return at + 8 <= extra.length ? Number(extra.readBigUInt64LE(at)) : value;
  });
}

/** The entry that was inflated last, since its rows tend to be read in turn. */
interface Inflated {
  from?: Region;
  bytes?: Buffer;
}

function inflating(packed: Region, name: string, size: number, crc: number, last: Inflated): Region['read'] {
  const inflate = (length: number): Buffer => {
    try {
      const options = { finishFlush: constants.Z_SYNC_FLUSH, maxOutputLength: Math.max(size, 1) };
      return inflateRawSync(packed.read(0, length), options);
    } catch {
      throw damaged(packed.file, `${name} does not unpack`);
    }
  };
  const whole = (): Buffer => {
    if (last.from === packed && last.bytes) return last.bytes;
    if (Math.max(size, packed.size) > MOST_INFLATED_BYTES) {
      throw new InputError(`${name} in ${packed.file.path} unpacks to more than 2 GB. Save it without compression.`);
    }
    const bytes = inflate(packed.size);
    if (bytes.length !== size || crc32(bytes) !== crc) throw damaged(packed.file, `${name} fails its checksum`);
    Object.assign(last, { from: packed, bytes });
    return bytes;
  };
  return (start, length) => {
    const head = start + length <= HEAD_BYTES && packed.size > HEAD_BYTES ? inflate(start + length + 512) : undefined;
    const bytes = head && head.length >= start + length ? head : whole();
    return Buffer.from(new Uint8Array(bytes.subarray(start, start + length)).buffer);
  };
}

/** `central` begins with the entry's record in the directory, which lies at `position` in the file. */
function readEntry(file: InputFile, central: Buffer, position: number, last: Inflated): ZipEntry {
  const [flags, method, nameLength, extraLength] = [8, 10, 28, 30].map((at) => central.readUInt16LE(at));
  const name = central.toString('utf8', 46, 46 + nameLength);
  const [size, packedSize, start] = widened(
    [24, 20, 42].map((at) => central.readUInt32LE(at)),
    central.subarray(46 + nameLength, 46 + nameLength + extraLength),
  );
  if (flags & 1 || (method !== 0 && method !== 8)) {
    throw new InputError(`${name} in ${file.path} is encrypted, or compressed by a method other than deflate.`);
  }
  const local = record(file, start, 30, LOCAL);
  const packed = fileRegion(file, start + 30 + local.readUInt16LE(26) + local.readUInt16LE(28), packedSize);
  const end = packed.offset + packedSize;
  const deflated = method === 8;
  if (end + 4 > file.size || size > packedSize * (deflated ? BEST_RATIO : 1)) {
    throw damaged(file, `${name} is larger than the file allows`);
  }
  // With this flag, the CRC follows the data instead of preceding it.
  const localCrc = local[6] & 8 ? end + (file.read(end, 4).readUInt32LE() === DESCRIPTOR ? 4 : 0) : start + 14;
  const read = deflated ? inflating(packed, name, size, central.readUInt32LE(16), last) : packed.read;
  return { ...packed, name, size, deflated, read, crcOffsets: [localCrc, position + 16] };
}

export function readZip(file: InputFile): ZipEntry[] {
  const { offset, size } = findDirectory(file);
  if (offset + size > file.size) throw damaged(file, 'the list of its contents lies past its end');
  if (size > MOST_DIRECTORY_BYTES) throw new InputError(`${file.path} is refused: its list of contents is over 32 MB.`);
  const directory = file.read(offset, size);
  const entries: ZipEntry[] = [];
  const last: Inflated = {};
  for (let at = 0; at < size; ) {
    const central = directory.subarray(at);
    if (central.length < 46 || central.readUInt32LE() !== CENTRAL) throw damaged(file, 'an entry is not valid');
    entries.push(readEntry(file, central, offset + at, last));
    at += 46 + central.readUInt16LE(28) + central.readUInt16LE(30) + central.readUInt16LE(32);
  }
  return entries;
}
