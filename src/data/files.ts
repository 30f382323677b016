import { existsSync, readdirSync, realpathSync, type Stats, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { explainFileError, InputError } from '../base/errors';
import { checkReadable } from '../base/text';
import type { Checkpoint } from '../formats/checkpoint';
import { leadsOutside, outsideMessage } from '../formats/links';

/** What operating systems, archivers and editors leave among people's files. */
const CLUTTER = /^(\.|~\$|__MACOSX$|Thumbs\.db$|desktop\.ini$)/i;

const SETTINGS_FILES = [
  'tokenizer.json',
  'tokenizer.model',
  'tokenizer_config.json',
  'vocab.json',
  'vocab.txt',
  'merges.txt',
  'chat_template.jinja',
  'preprocessor_config.json',
];

/** Where a model's tokenizer and preprocessing settings are. Throws if one of them is not a file of its own. */
export function folderOf(checkpoint: Checkpoint): string {
  const folder = checkpoint.folder ?? dirname(checkpoint.files[0]);
  for (const path of SETTINGS_FILES.map((name) => join(folder, name)).filter(existsSync)) {
    if (leadsOutside(path, folder, checkpoint.files)) throw new InputError(outsideMessage(path));
    checkReadable(path);
  }
  return folder;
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
