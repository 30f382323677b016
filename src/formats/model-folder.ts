// What Hugging Face keeps beside the weights: config.json, and the index of a sharded checkpoint.
import { existsSync, readdirSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { applyEdits, modify } from 'jsonc-parser';
import * as z from 'zod';
import { InputError } from '../base/errors';
import { isRecord, readJson } from '../base/text';
import type { Checkpoint } from './checkpoint';
import { leadsOutside, outsideMessage } from './links';

export const CONFIG_FILE = 'config.json';
export const WEIGHTS_FILE = 'model.safetensors';
export const INDEX_SUFFIX = '.index.json';
export const SHARD_NAME = /-\d+-of-\d+(\.\w+)$/;

/** Settings, vocabularies, templates, code and notices; not weights in any format, nor recipes. */
const COMPANION =
  /^(?!\.)(?!.*\.(index|sparselens)\.json$)(.*\.(json|txt|model|tiktoken|jinja|py|md)|LICENSE.*|NOTICE.*)$/i;
/** The later stages of a Sentence Transformers model, and further chat templates. */
const COMPANION_FOLDER = /^(\d+_\w+|additional_chat_templates)$/;

const INDEX = z.object({ weight_map: z.record(z.string(), z.string()) });

/** The folder and config of the model that `weightsFile` belongs to. A broken config does not close the weights. */
export function configBeside(weightsFile: string): Pick<Checkpoint, 'folder' | 'config' | 'problems'> {
  const folder = dirname(weightsFile);
  const path = join(folder, CONFIG_FILE);
  if (!existsSync(path)) return { config: {}, problems: [] };
  if (leadsOutside(path, folder, [weightsFile])) return { config: {}, problems: [outsideMessage(path)] };
  const problems = filesBeside(folder)
    .map((name) => join(folder, name))
    .filter((file) => leadsOutside(file, folder, [weightsFile]))
    .map(outsideMessage);
  try {
    const config = readJson(path);
    if (!isRecord(config)) throw new InputError(`${path} is not a JSON object.`);
    return { folder, config, problems };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return { folder, config: {}, problems: [error.message, ...problems] };
  }
}

/** The files that an index names, in order. */
export function shardPaths(index: string): string[] {
  const { data } = INDEX.safeParse(readJson(index));
  const names = [...new Set(Object.values(data?.weight_map ?? {}))].sort();
  if (names.length === 0) throw new InputError(`${index} is not the index of a checkpoint: it has no weight_map.`);
  return names.map((name) => {
    if (name !== basename(name)) throw new InputError(`${index} names ${name}, which is not a file in its folder.`);
    const path = join(dirname(index), name);
    if (!existsSync(path)) throw new InputError(`${index} names the shard ${name}, which is missing.`);
    return path;
  });
}

export function indexFileName(shard: string): string {
  return shard.replace(SHARD_NAME, '$1') + INDEX_SUFFIX;
}

/** The files, relative to the folder, that a copy of the model needs beside its weights. */
export function companionFiles(folder: string, weights: readonly string[]): string[] {
  return filesBeside(folder).filter((name) => !leadsOutside(join(folder, name), folder, weights));
}

function filesBeside(folder: string): string[] {
  // Unlike a stat, the test for existence does not throw at a loop of links.
  const statOf = (name: string): Stats | undefined =>
    existsSync(join(folder, name)) ? statSync(join(folder, name)) : undefined;
  return readdirSync(folder)
    .flatMap((name) => {
      if (COMPANION.test(name)) return [name];
      const listed = COMPANION_FOLDER.test(name) && statOf(name)?.isDirectory();
      return listed ? readdirSync(join(folder, name)).map((inner) => `${name}/${inner}`) : [];
    })
    .filter((name) => statOf(name)?.isFile())
    .sort();
}

/** `text` with only those values replaced that differ. Written anew, 30.0 would become 30, which Transformers refuses. */
export function editedJson(text: string, before: unknown, after: unknown, path: readonly string[] = []): string {
  if (before === after) return text;
  if (!isRecord(before) || !isRecord(after)) {
    return applyEdits(text, modify(text, [...path], after, { formattingOptions: { insertSpaces: true, tabSize: 2 } }));
  }
  const keys = Object.keys({ ...before, ...after });
  return keys.reduce((edited, key) => editedJson(edited, before[key], after[key], [...path, key]), text);
}
