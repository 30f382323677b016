// What the writers share: tensors whose bytes come on demand, and a file written from them in chunks.
import { closeSync, openSync, statSync, writeFileSync } from 'node:fs';
import { InputFile } from './input-file';
import { bytesOf } from './storage-types';

export interface TensorEntry {
  readonly name: string;
  readonly dtype: string;
  /** Slowest dimension first. */
  readonly shape: readonly number[];
  /** Needed only for a type that storage-types.ts does not list. */
  readonly bytes?: number;
  /** Called once, when the tensor's turn comes: a typed array, or several in order. */
  data(): ArrayBufferView | Iterable<ArrayBufferView>;
}

/** A file whose size is known before any of it is made. */
export interface OutputFile {
  readonly bytes: number;
  chunks(): Iterable<Uint8Array>;
}

export function entryBytes({ bytes, dtype, shape }: TensorEntry): number {
  return bytes ?? bytesOf(dtype, shape);
}

/** Node writes less than 2 GiB in a call. */
const MOST_PER_CHUNK = 1 << 26;

/** The entry's data, checked against the size that the header states for it. */
export function* dataOf(entry: TensorEntry): Generator<Uint8Array> {
  const data = entry.data();
  let given = 0;
  for (const { buffer, byteOffset, byteLength } of ArrayBuffer.isView(data) ? [data] : data) {
    given += byteLength;
    for (let done = 0; done < byteLength; done += MOST_PER_CHUNK) {
      yield new Uint8Array(buffer, byteOffset + done, Math.min(MOST_PER_CHUNK, byteLength - done));
    }
  }
  if (given !== entryBytes(entry)) throw new Error(`${entry.name} has ${given} bytes, not ${entryBytes(entry)}.`);
}

export function textFile(text: string): OutputFile {
  return { bytes: Buffer.byteLength(text), chunks: () => [Buffer.from(text)] };
}

export function jsonFile(value: unknown): OutputFile {
  return textFile(`${JSON.stringify(value, null, 2)}\n`);
}

export function copiedFile(path: string): OutputFile {
  return {
    bytes: statSync(path).size,
    *chunks() {
      const file = new InputFile(path);
      try {
        yield* file.chunks(0, file.size);
      } finally {
        file.close();
      }
    },
  };
}

export function writeOutputFile(path: string, file: OutputFile): void {
  const descriptor = openSync(path, 'w');
  try {
    for (const chunk of file.chunks()) writeFileSync(descriptor, chunk);
  } finally {
    closeSync(descriptor);
  }
}
