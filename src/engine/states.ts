// The state of each batch between two blocks. What the memory limit has no room for lies in a file.

import { closeSync, mkdirSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { explainFileError } from '../base/errors';
import { unfinishedEnding } from '../base/leftovers';
import { mostHeld } from '../base/memory';
import type { Tensor, TensorData, Tensors } from '../base/tensor';
import { bytesOf } from '../base/tensor';

interface SpilledTensor extends Omit<Tensor, 'data'> {
  readonly name: string;
  readonly Data: new (length: number) => TensorData;
  readonly length: number;
}

/** A stretch of the file, which holds the tensors one after another. */
interface Spilled {
  readonly offset: number;
  readonly room: number;
  readonly tensors: readonly SpilledTensor[];
}

type Slot = { readonly state: Tensors } | Spilled;

const openFiles = new Set<{ descriptor: number }>();
const dropped = new FinalizationRegistry(close);

function close(file: { descriptor: number }): void {
  if (openFiles.delete(file)) closeSync(file.descriptor);
}

/** Gives the disk space of all spilled states back. Call it when a request ends. */
export function discardSpills(): void {
  for (const file of openFiles) close(file);
}

export class States {
  private readonly slots: Slot[] = [];
  private heldBytes = 0;
  private fileBytes = 0;
  private file?: { descriptor: number };

  constructor(private readonly folder: string) {}

  get length(): number {
    return this.slots.length;
  }

  *entries(): Generator<[number, Tensors]> {
    for (const [index, slot] of this.slots.entries()) yield [index, 'state' in slot ? slot.state : this.read(slot)];
  }

  set(index: number, state: Tensors): void {
    const before: Slot | undefined = this.slots[index];
    const bytes = bytesOf(state);
    if (before && 'state' in before) this.heldBytes -= bytesOf(before.state);
    if (this.heldBytes + bytes <= mostHeld()) {
      this.heldBytes += bytes;
      this.slots[index] = { state };
      return;
    }
    const { offset, room } = before && 'room' in before && before.room >= bytes ? before : this.grownBy(bytes);
    const tensors = Object.entries(state).map(([name, { type, dims, data }]) => ({
      name,
      type,
      dims,
      Data: data.constructor as SpilledTensor['Data'],
      length: data.length,
    }));
    this.transfer(writeSync, state, offset);
    this.slots[index] = { offset, room, tensors };
  }

  copy(): States {
    const copy = new States(this.folder);
    for (const [index, state] of this.entries()) copy.set(index, state);
    return copy;
  }

  private grownBy(room: number): Omit<Spilled, 'tensors'> {
    this.fileBytes += room;
    return { offset: this.fileBytes - room, room };
  }

  private read({ offset, tensors }: Spilled): Tensors {
    const state = Object.fromEntries(
      tensors.map(({ name, type, dims, Data, length }) => [name, { type, dims, data: new Data(length) }]),
    );
    this.transfer(readSync, state, offset);
    return state;
  }

  /** The file loses its name at once, so even a killed process leaves nothing of it. */
  private opened(): number {
    if (!this.file) {
      const path = join(this.folder, `states${unfinishedEnding()}`);
      mkdirSync(this.folder, { recursive: true });
      this.file = { descriptor: openSync(path, 'wx+') };
      openFiles.add(this.file);
      dropped.register(this, this.file);
      rmSync(path);
    }
    if (!openFiles.has(this.file)) throw new Error('These activations were discarded at the end of their request.');
    return this.file.descriptor;
  }

  private transfer(
    move: (descriptor: number, data: TensorData, start: number, length: number, position: number) => number,
    state: Tensors,
    offset: number,
  ): void {
    let position = offset;
    try {
      for (const { data } of Object.values(state)) {
        for (let done = 0; done < data.byteLength; ) {
          const count = move(this.opened(), data, done, data.byteLength - done, position + done);
          if (count === 0) throw new Error('The file of activations has become shorter.');
          done += count;
        }
        position += data.byteLength;
      }
    } catch (error) {
      throw explainFileError(error, 'write', `activations to ${this.folder}`);
    }
  }
}
