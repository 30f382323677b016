import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { explainFileError, InputError } from '../base/errors';

/** Large enough to hide the cost of a call, small enough to stay in the processor's cache. */
export const CHUNK_BYTES = 1 << 20;

/** A file that is held open for reading, so that it stays the same file if its path is replaced. */
export class InputFile {
  readonly size: number;
  private descriptor: number | undefined;

  /** With a `part`, those bytes of the file stand for the whole. */
  constructor(
    readonly path: string,
    private readonly part?: { offset: number; bytes: number },
  ) {
    try {
      this.descriptor = openSync(path, 'r');
    } catch (error) {
      throw explainFileError(error, 'read', path);
    }
    this.size = part?.bytes ?? fstatSync(this.descriptor).size;
  }

  readInto<Bytes extends Uint8Array>(bytes: Bytes, offset: number): Bytes {
    if (this.descriptor === undefined) throw new Error(`${this.path} is closed.`);
    const start = offset + (this.part?.offset ?? 0);
    for (let done = 0; done < bytes.length; ) {
      const count = readSync(this.descriptor, bytes, done, Math.min(bytes.length - done, 1 << 30), start + done);
      if (count === 0) throw new InputError(`${this.path} has become shorter since it was opened. Open it again.`);
      done += count;
    }
    return bytes;
  }

  /** Up to `length` bytes: fewer where the file ends. */
  read(offset: number, length: number): Buffer {
    return this.readInto(Buffer.allocUnsafeSlow(Math.max(0, Math.min(length, this.size - offset))), offset);
  }

  *chunks(offset: number, length: number): Generator<Uint8Array> {
    for (let done = 0; done < length; done += CHUNK_BYTES) {
      yield this.readInto(Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, length - done)), offset + done);
    }
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }
}

/** Lets `use` open files that outlive it, and closes them all if it throws. */
export function openingFiles<Result>(use: (open: (path: string) => InputFile) => Result): Result {
  const opened: InputFile[] = [];
  try {
    return use((path) => opened[opened.push(new InputFile(path)) - 1]);
  } catch (error) {
    for (const file of opened) file.close();
    throw error;
  }
}

export function truncatedHeader(file: InputFile): InputError {
  return new InputError(
    `${file.path} is truncated: it ends inside its header, after ${file.size} bytes. Download or copy it again.`,
  );
}
