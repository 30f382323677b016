import { dirname, relative, sep } from 'node:path';
import { InputError } from '../../base/errors';
import { didYouMean } from '../../base/suggest';
import { isRecord, readFile } from '../../base/text';
import type { Checkpoint } from '../../formats/checkpoint';
import { filesUnder } from '../files';
import type { SampleRequest } from '../samples';
import { counted } from '../selection';
import { readImage } from './decode';
import type { ImageSet } from './samples';

export const IMAGE_FILE = /\.(png|jpe?g)$/i;
const OTHER_IMAGE_FILE = /\.(bmp|gif|webp|tiff?|heic|avif|ppm)$/i;

const plain = (name: string): string =>
  name
    .trim()
    .toLowerCase()
    .replace(/[\s_-]+/g, ' ');

/** The model's own class names, also by each part of an ImageNet name such as "tench, Tinca tinca". */
function namedClasses({ config }: Checkpoint): Map<string, number> {
  const pairs = (table: unknown): [string, unknown][] => (isRecord(table) ? Object.entries(table) : []);
  const listed = [...pairs(config.id2label).map(([id, name]) => [name, id]), ...pairs(config.label2id)]
    .map(([name, id]): [string, number] => [String(name), Number(id)])
    .filter(([name, id]) => Number.isInteger(id) && !/^LABEL_\d+$/.test(name));
  const parts = listed.flatMap(([name, id]) => name.split(',').map((part): [string, number] => [part, id]));
  return new Map([...parts, ...listed].map(([name, id]) => [plain(name), id]));
}

/** The class of each subfolder: by the model's names, else its own number, else its place in the alphabet. */
function classIds(names: readonly string[], checkpoint: Checkpoint, path: string, warnings: string[]): number[] {
  const known = namedClasses(checkpoint);
  const ids = names.map((name) => known.get(plain(name)));
  if (ids.every((id) => id !== undefined)) return ids;
  if (names.every((name) => /^\d{1,9}$/.test(name))) return names.map(Number);
  if (known.size > 0) {
    const stranger = names[ids.indexOf(undefined)];
    if (ids.some((id) => id !== undefined) || names.length !== new Set(known.values()).size)
      throw new InputError(
        `The folder "${stranger}" in ${path} is not a class in the model's config.json.${didYouMean(stranger, [...known.keys()])}`,
      );
    warnings.push(`The folders of ${path} are not named as the model's classes, so they are numbered alphabetically.`);
  }
  return [...names.keys()];
}

/** One image of each class in turn, so that the first few hundred are a fair test. */
function dealt(groups: readonly string[][]): string[] {
  const ranked = groups.flatMap((files) => files.map((file, rank) => ({ file, rank })));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ file }) => file);
}

function imageSet(path: string, files: readonly string[], warnings: string[], labels?: number[]): ImageSet {
  const stored = (index: number): Uint8Array => readFile(files[index]);
  return { path, count: files.length, labels, warnings, stored, pixels: (index) => readImage(files[index]) };
}

export function singleImage(path: string): ImageSet {
  return imageSet(path, [path], []);
}

/** The images under a folder. They have classes if all of them lie in subfolders. */
export function imagesInFolder(path: string, checkpoint: Checkpoint, purpose: SampleRequest['purpose']): ImageSet {
  const all = filesUnder(path);
  const files = all.filter((file) => IMAGE_FILE.test(file));
  if (files.length === 0) throw new InputError(`${path} holds no PNG or JPEG images.`);
  const others = all.filter((file) => OTHER_IMAGE_FILE.test(file));
  const warnings =
    others.length > 0
      ? [`Skipped ${counted(others.length, 'image')} other than PNG or JPEG, such as ${others[0]}.`]
      : [];

  const loose = files.filter((file) => relative(path, dirname(file)) === '');
  if (loose.length > 0) {
    if (loose.length < files.length)
      warnings.push(`The images have no classes, because ${loose[0]} is in no subfolder.`);
    return imageSet(path, files, warnings);
  }
  const classOf = (file: string): string => relative(path, file).split(sep)[0];
  const groups = new Map(files.map((file): [string, string[]] => [classOf(file), []]));
  for (const file of files) groups.get(classOf(file))?.push(file);
  const names = [...groups.keys()];
  let ids: number[];
  try {
    ids = classIds(names, checkpoint, path, warnings);
  } catch (error) {
    // Calibration does without classes.
    if (purpose === 'evaluation') throw error;
    return imageSet(path, files, warnings);
  }
  const idByName = new Map(names.map((name, index) => [name, ids[index]]));
  const ordered = purpose === 'evaluation' ? dealt([...groups.values()]) : files;
  return imageSet(
    path,
    ordered,
    warnings,
    ordered.map((file) => idByName.get(classOf(file)) as number),
  );
}
