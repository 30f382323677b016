import { mkdirSync, renameSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { explainFileError } from './errors';
import { removeLeftovers, unfinishedEnding } from './leftovers';

/** Has `write` make a file or folder beside `path`, then renames it. On failure nothing is left or harmed. */
export async function writeAtomically(path: string, write: (partial: string) => void | Promise<void>): Promise<void> {
  const partial = join(dirname(path), `.${basename(path).slice(0, 48)}${unfinishedEnding()}`);
  try {
    mkdirSync(dirname(path), { recursive: true });
    removeLeftovers(dirname(path));
    try {
      await write(partial);
      renameSync(partial, path);
    } finally {
      rmSync(partial, { recursive: true, force: true });
    }
  } catch (error) {
    throw explainFileError(error, 'write', path);
  }
}
