// What Hugging Face keeps beside the weights: config.json, and the index of a sharded checkpoint.
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { z } from 'zod';
import { InputError } from '../base/errors';
import { readJson } from '../base/text';
import type { Checkpoint } from './checkpoint';

export const CONFIG_FILE = 'config.json';
export const INDEX_SUFFIX = '.index.json';

const INDEX = z.object({ weight_map: z.record(z.string(), z.string()) });

/** The folder and config of the model that `weightsFile` belongs to. A broken config does not close the weights. */
export function configBeside(weightsFile: string): Pick<Checkpoint, 'folder' | 'config' | 'problems'> {
  const folder = dirname(weightsFile);
  const path = join(folder, CONFIG_FILE);
  if (!existsSync(path)) return { config: {}, problems: [] };
  try {
    const config = readJson(path);
    if (typeof config !== 'object' || config === null) throw new InputError(`${path} is not a JSON object.`);
    return { folder, config: config as Checkpoint['config'], problems: [] };
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return { folder, config: {}, problems: [error.message] };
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
