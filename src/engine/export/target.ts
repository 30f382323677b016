// Whether a path may be written, and how an export takes the place of what is there.
import {
  accessSync,
  constants,
  existsSync,
  mkdirSync,
  readdirSync,
  realpathSync,
  renameSync,
  type Stats,
  statSync,
} from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { moveIntoPlace } from '../../base/atomic';
import { InputError } from '../../base/errors';
import type { Checkpoint } from '../../formats/checkpoint';
import { companionFiles, indexFileName } from '../../formats/model-folder';

/** The weights that an export puts in a folder, and that the next one must not leave behind. */
const EXPORTED_WEIGHTS =
  /^(model(-\d+-of-\d+)?\.safetensors(\.index\.json)?|adapter\/adapter_(model\.safetensors|config\.json))$/;
const MODEL_FILE = /^(config\.json|generation_config\.json|tokenizer.*|adapter)$/;

/** The same for every link to a file or folder. */
function identityOf(path: string): string | undefined {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  // Some network drives number every file 0.
  return stats && (stats.ino === 0n ? realpathSync.native(path) : `${stats.dev}:${stats.ino}`);
}

function withParents(path: string): string[] {
  return dirname(path) === path ? [path] : [path, ...withParents(dirname(path))];
}

function companionsOf({ folder, files }: Checkpoint): string[] {
  return folder ? companionFiles(folder, files) : [];
}

function checkSparesCheckpoint(checkpoint: Checkpoint, path: string): void {
  const { files, folder = '' } = checkpoint;
  const index = join(dirname(files[0]), indexFileName(basename(files[0])));
  const own = [checkpoint.path, index, ...files, ...companionsOf(checkpoint).map((name) => join(folder, name))];
  const guarded = own.filter(existsSync).flatMap((file) => [...withParents(file), ...withParents(realpathSync(file))]);
  const target = identityOf(path);
  if ([...new Set(guarded)].some((each) => identityOf(each) === target)) {
    throw new InputError(
      `${path} is or holds a file of the opened checkpoint, which is never written. Choose another path.`,
    );
  }
}

/** A folder is written into if it holds an earlier model, or nothing that the export would replace. */
function checkFolder(checkpoint: Checkpoint, path: string): void {
  const names = readdirSync(path);
  const weights = checkpoint.files.map((file) => basename(file));
  if (names.some((name) => EXPORTED_WEIGHTS.test(name) || weights.includes(name))) return;
  const companions = companionsOf(checkpoint);
  const taken = names.find((name) => MODEL_FILE.test(name) || companions.includes(name));
  if (taken)
    throw new InputError(
      `${path} is not a model folder, and the export would replace its ${taken}. Choose another folder.`,
    );
}

function checkExisting(checkpoint: Checkpoint, path: string, stats: Stats, writesFolder: boolean): void {
  checkSparesCheckpoint(checkpoint, path);
  if (writesFolder && !stats.isDirectory()) throw new InputError(`${path} is a file, but this export is a folder.`);
  if (stats.isDirectory() && !writesFolder)
    throw new InputError(`${path} is a folder, but this export is one file. Give its name.`);
  if (writesFolder) checkFolder(checkpoint, path);
  else if (!stats.isFile()) throw new InputError(`${path} is not a regular file.`);
  accessSync(path, constants.W_OK);
}

/** Throws InputError, or the file system's own error. `path` is absolute. */
export function checkTarget(checkpoint: Checkpoint, path: string, writesFolder: boolean): void {
  const stats = statSync(path, { throwIfNoEntry: false });
  if (stats) checkExisting(checkpoint, path, stats, writesFolder);
  if (stats?.isDirectory()) return;
  const parent = withParents(dirname(path)).find(existsSync) ?? path;
  if (!statSync(parent).isDirectory()) throw new InputError(`Cannot write ${path}: ${parent} is not a folder.`);
  accessSync(parent, constants.W_OK);
}

function filesUnder(folder: string, depth: number, root = folder): string[] {
  return readdirSync(folder, { withFileTypes: true }).flatMap((entry) => {
    const path = join(folder, entry.name);
    if (!entry.isDirectory()) return [relative(root, path).replaceAll('\\', '/')];
    return depth > 0 ? filesUnder(path, depth - 1, root) : [];
  });
}

/** The folders of a staging folder: the export, the same once it is being moved in, and the files that it replaces. */
export const FRESH = 'new';
const [ENTERING, ASIDE] = ['entering', 'old'];

function move(from: string, to: string): void {
  mkdirSync(dirname(to), { recursive: true });
  moveIntoPlace(from, to);
}

/** Leaves the folder in which a merge was killed with one whole export: the new one if it had begun to enter. */
export function settleMerge(staging: string): void {
  const source = [ENTERING, ASIDE].map((name) => join(staging, name)).find(existsSync);
  if (!source) return;
  for (const name of filesUnder(source, Infinity)) move(join(source, name), join(dirname(staging), name));
}

/**
 * Moves the export in `staging` into `folder`, after moving the files that it makes obsolete aside. All other files
 * stay. If a move fails, those before it are undone.
 */
export function mergeInto(folder: string, staging: string): void {
  const [fresh, entering, aside] = [FRESH, ENTERING, ASIDE].map((name) => join(staging, name));
  const added = filesUnder(fresh, Infinity);
  const adapter = existsSync(join(folder, 'adapter')) ? filesUnder(join(folder, 'adapter'), 0, folder) : [];
  const stale = [...filesUnder(folder, 0), ...adapter].filter((name) => EXPORTED_WEIGHTS.test(name));
  const replaced = added.filter((name) => statSync(join(folder, name), { throwIfNoEntry: false })?.isFile());
  const moves = [
    ...[...new Set([...stale, ...replaced])].map((name) => [join(folder, name), join(aside, name)]),
    [fresh, entering],
    ...added.map((name) => [join(entering, name), join(folder, name)]),
  ];
  const done: string[][] = [];
  try {
    for (const [from, to] of moves) {
      move(from, to);
      done.unshift([from, to]);
    }
  } catch (error) {
    for (const [from, to] of done) renameSync(to, from);
    throw error;
  }
}
