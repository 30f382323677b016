// From what the user named to a checkpoint: which files are meant, and which format they are in.
import { existsSync, readdirSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, extname, join, resolve } from 'node:path';
import { explainFileError, InputError } from '../base/errors';
import type { Checkpoint } from './checkpoint';
import { SPLIT_NAME } from './gguf/read';
import { InputFile } from './input-file';
import { CONFIG_FILE, INDEX_SUFFIX, indexFileName, SHARD_NAME, shardPaths } from './model-folder';
import { FORMATS, type Format } from './table';

const STANDARD_NAME = /^(model|pytorch_model)\.\w+(\.index\.json)?$/i;

function statOf(path: string): Stats {
  try {
    return statSync(path);
  } catch (error) {
    throw explainFileError(error, 'read', path);
  }
}

function hasExtension(format: Format, name: string): boolean {
  return format.extensions.includes(extname(name).toLowerCase());
}

function titles(): string {
  return FORMATS.map((format) => format.title).join(', ');
}

/** The weights file or index of a folder. Shards stand for their index, and the parts of a split for the first. */
function weightsIn(folder: string): string {
  const names = readdirSync(folder)
    .filter((name) => !name.startsWith('.'))
    .sort();
  for (const format of FORMATS) {
    const files = names
      .filter((name) =>
        hasExtension(format, name.toLowerCase().endsWith(INDEX_SUFFIX) ? name.slice(0, -INDEX_SUFFIX.length) : name),
      )
      .map((name) => indexOf(join(folder, name.replace(SPLIT_NAME, '-00001-of-$1$2'))));
    const found = [...new Set(files)];
    const chosen = found.length === 1 ? found[0] : found.find((file) => STANDARD_NAME.test(basename(file)));
    if (chosen) return chosen;
    if (found.length > 1) {
      const listed = found.slice(0, 3).map((file) => basename(file));
      throw new InputError(
        `${folder} holds ${found.length} checkpoints, such as ${listed.join(', ')}. Name one of them.`,
      );
    }
  }
  throw new InputError(`${folder} holds no checkpoint (${titles()}).`);
}

/** A shard's index, if it has one; else the file itself. */
function indexOf(file: string): string {
  const index = indexFileName(file);
  return SHARD_NAME.test(file) && existsSync(index) ? index : file;
}

function filesOf(path: string): string[] {
  const folder = statOf(path).isDirectory() ? path : basename(path) === CONFIG_FILE && dirname(path);
  const file = folder ? weightsIn(folder) : indexOf(path);
  return file.toLowerCase().endsWith(INDEX_SUFFIX) ? shardPaths(file) : [file];
}

function headOf(path: string): Buffer {
  if (!statOf(path).isFile()) throw new InputError(`${path} is not a regular file.`);
  const file = new InputFile(path);
  try {
    return file.read(0, 512);
  } finally {
    file.close();
  }
}

function formatOf(path: string): Format {
  const head = headOf(path);
  const text = head.toString().trimStart();
  if (head.length === 0) throw new InputError(`${path} is empty. Download or copy it again.`);
  if (text.startsWith('version https://git-lfs')) {
    throw new InputError(`${path} is a Git LFS pointer, not the model. Run "git lfs pull" in its repository.`);
  }
  if (/^<(!doctype|html|head|\?xml)/i.test(text)) {
    throw new InputError(`${path} is an HTML page, not a model. Download it again from the link to the file itself.`);
  }
  const format = FORMATS.find(({ recognizes }) => recognizes(head)) ?? FORMATS.find((each) => hasExtension(each, path));
  if (!format) throw new InputError(`${path} is not in a format that SparseLens reads (${titles()}).`);
  return format;
}

/** Opens a file, an index file or a model folder. One shard, or one part of a split file, opens the whole model. */
export async function openCheckpoint(given: string): Promise<Checkpoint> {
  const path = resolve(given);
  const files = filesOf(path);
  const [format] = files.map(formatOf);
  return format.open(path, files);
}
