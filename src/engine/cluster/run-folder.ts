// One run's tensors, in a folder of their own inside the shared one. Entries are written and checked as the cache's are.
import { randomBytes } from 'node:crypto';
import { lstatSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { explainFileError, InputError } from '../../base/errors';
import { unfinishedEnding } from '../../base/leftovers';
import { DamagedEntry, readEntry, writeEntry } from '../entry-file';

export const ENTRY_NAME = /^[0-9a-f]{32}$/;
export const RUN_NAME = /^sparselens-run-[0-9a-f]{32}$/;

/** A run's folder that has not changed for this long was left by a client that was killed. */
const ABANDONED_MS = 7 * 24 * 3600 * 1000;

export const newEntryName = (): string => randomBytes(16).toString('hex');

export function checkSharedFolder(shared: string): void {
  try {
    if (statSync(shared).isDirectory()) return;
  } catch (error) {
    throw explainFileError(error, 'read', `the shared folder ${shared}`);
  }
  throw new InputError(`The shared folder ${shared} is not a folder.`);
}

function removeAbandoned(shared: string): void {
  for (const name of readdirSync(shared).filter((name) => RUN_NAME.test(name))) {
    try {
      const path = join(shared, name);
      if (Date.now() - lstatSync(path).mtimeMs > ABANDONED_MS) rmSync(path, { recursive: true });
    } catch {
      // It is another user's, or another client has just removed it.
    }
  }
}

export class RunFolder {
  private readonly path: string;

  constructor(
    private readonly shared: string,
    readonly name: string,
  ) {
    this.path = join(shared, name);
  }

  static create(shared: string): RunFolder {
    const folder = new RunFolder(shared, `sparselens-run-${newEntryName()}`);
    try {
      removeAbandoned(shared);
      mkdirSync(folder.path);
    } catch (error) {
      throw explainFileError(error, 'write', `the shared folder ${shared}`);
    }
    return folder;
  }

  /** Refuses links, which could lead out of the shared folder. */
  has(entry: string): boolean {
    const folder = lstatSync(this.path, { throwIfNoEntry: false });
    if (!folder) {
      throw new InputError(`${this.name} is not in ${this.shared}. The client and the workers must share one folder.`);
    }
    const file = folder.isDirectory() ? lstatSync(join(this.path, entry), { throwIfNoEntry: false }) : folder;
    if (file === folder || (file && !file.isFile())) {
      throw new InputError(`${join(this.path, entry)} is not a plain file inside the shared folder.`);
    }
    return file !== undefined;
  }

  read<Value>(entry: string): Value {
    const path = join(this.path, entry);
    try {
      if (this.has(entry)) return readEntry(path, entry) as Value;
    } catch (error) {
      if (!(error instanceof DamagedEntry)) throw explainFileError(error, 'read', path);
    }
    throw new InputError(`${path} is lost or damaged. Run the step again.`);
  }

  /** Leaves an entry that exists as it is. What a failed write leaves goes with the folder. */
  write(value: unknown, entry = newEntryName()): string {
    const path = join(this.path, entry);
    const partial = path + unfinishedEnding();
    try {
      if (this.has(entry)) return entry;
      writeEntry(partial, entry, value);
      renameSync(partial, path);
      return entry;
    } catch (error) {
      throw explainFileError(error, 'write', `the shared folder ${this.shared}`);
    }
  }

  remove(entry: string): void {
    rmSync(join(this.path, entry), { force: true });
  }

  removeAll(): void {
    try {
      rmSync(this.path, { recursive: true, force: true, maxRetries: 3 });
    } catch {
      // NFS keeps a file that a worker has open. A later run removes what is left.
    }
  }
}
