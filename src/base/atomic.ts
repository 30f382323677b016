import { mkdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { explainFileError } from './errors';
import { removeLeftovers, unfinishedEnding } from './leftovers';

/** What Windows answers while a file is open, as it is for a moment in a virus scanner after being written. */
const IN_USE = ['EPERM', 'EACCES', 'EBUSY'];
const RETRY_MS = [10, 50, 250, 1000];

function tryRename(from: string, to: string): boolean {
  try {
    renameSync(from, to);
    return true;
  } catch (error) {
    if (IN_USE.includes((error as NodeJS.ErrnoException).code ?? '')) return false;
    throw error;
  }
}

/** Windows does not replace a file that one of our threads has open, but lets it be renamed and deleted. */
function tryReplace(from: string, to: string): boolean {
  const aside = join(dirname(to), unfinishedEnding());
  if (!statSync(to, { throwIfNoEntry: false })?.isFile() || !tryRename(to, aside)) return false;
  if (!tryRename(from, to)) {
    renameSync(aside, to);
    return false;
  }
  rmSync(aside, { force: true, maxRetries: 3, recursive: true });
  return true;
}

/** Renames, and replaces a file at `to`, on Windows as elsewhere. */
export function moveIntoPlace(from: string, to: string): void {
  for (const pause of process.platform === 'win32' ? RETRY_MS : []) {
    if (tryRename(from, to) || tryReplace(from, to)) return;
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pause);
  }
  renameSync(from, to);
}

/** Has `write` make a file or folder beside `path`, then renames it. On failure nothing is left or harmed. */
export async function writeAtomically(path: string, write: (partial: string) => void | Promise<void>): Promise<void> {
  const partial = join(dirname(path), `.${basename(path).slice(0, 48)}${unfinishedEnding()}`);
  try {
    mkdirSync(dirname(path), { recursive: true });
    removeLeftovers(dirname(path));
    try {
      await write(partial);
      moveIntoPlace(partial, path);
    } finally {
      rmSync(partial, { recursive: true, force: true });
    }
  } catch (error) {
    throw explainFileError(error, 'write', path);
  }
}
