// What the writers share: tensors whose bytes come on demand, and a file written from them in chunks.
import { closeSync, openSync, writeFileSync } from 'node:fs';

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

/** Told the size of each chunk written. It may throw to end the writing. */
export type OnWritten = (bytes: number) => void;

/** The entry's data, checked against the size that the header states for it. */
export function* dataOf(entry: TensorEntry, bytes: number): Generator<ArrayBufferView> {
  const data = entry.data();
  let given = 0;
  for (const chunk of ArrayBuffer.isView(data) ? [data] : data) {
    given += chunk.byteLength;
    yield chunk;
  }
  if (given !== bytes) throw new Error(`${entry.name} has ${given} bytes, not ${bytes}.`);
}

/** Node writes less than 2 GiB in a call. */
const MOST_PER_WRITE = 1 << 26;

export function writeChunks(path: string, chunks: Iterable<ArrayBufferView>, onWritten?: OnWritten): void {
  const descriptor = openSync(path, 'w');
  try {
    for (const { buffer, byteOffset, byteLength } of chunks) {
      for (let done = 0; done < byteLength; done += MOST_PER_WRITE) {
        const length = Math.min(MOST_PER_WRITE, byteLength - done);
        writeFileSync(descriptor, new Uint8Array(buffer, byteOffset + done, length));
        onWritten?.(length);
      }
    }
  } finally {
    closeSync(descriptor);
  }
}
