import { readdirSync, realpathSync, type Stats, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { explainFileError } from '../base/errors';
import type { Checkpoint } from '../formats/checkpoint';

/** What operating systems, archivers and editors leave among people's files. */
const CLUTTER = /^(\.|~\$|__MACOSX$|Thumbs\.db$|desktop\.ini$)/i;

/** Where a model's tokenizer and preprocessing settings are. */
export function folderOf(checkpoint: Checkpoint): string {
  return checkpoint.folder ?? dirname(checkpoint.path);
}

export function statOf(path: string): Stats {
  try {
    return statSync(path);
  } catch (error) {
    throw explainFileError(error, 'read', path);
  }
}

/** The files at any depth under a folder, in the order of their names. Links are followed once. */
export function filesUnder(folder: string, visited = new Set<string>()): string[] {
  try {
    const real = realpathSync(folder);
    if (visited.has(real)) return [];
    visited.add(real);
    const names = readdirSync(folder).filter((name) => !CLUTTER.test(name));
    return names.sort().flatMap((name) => {
      const path = join(folder, name);
      const stats = statOf(path);
      if (stats.isDirectory()) return filesUnder(path, visited);
      return stats.isFile() ? [path] : [];
    });
  } catch (error) {
    throw explainFileError(error, 'read', folder);
  }
}
