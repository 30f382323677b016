import { existsSync } from 'node:fs';
import { InputError } from '../../base/errors';
import type { Checkpoint, StoredTensor } from '../checkpoint';
import { openingFiles } from '../input-file';
import { sourceOf, tensorAccess } from '../stored';
import { readGgufPart } from './header';
import type { GgufKey } from './values';

export const SPLIT_NAME = /-\d{5}-of-(\d{5})(\.gguf)$/i;

export interface GgufCheckpoint extends Checkpoint {
  /** Those of the first file, which alone describes a split model. */
  readonly keys: readonly GgufKey[];
  readonly stored: readonly StoredTensor[];
}

export function isGguf(checkpoint: Checkpoint): checkpoint is GgufCheckpoint {
  return 'keys' in checkpoint;
}

/** The paths of all the parts of a split model, given any one. */
function partPaths(path: string, count: number): string[] {
  if (Number(SPLIT_NAME.exec(path)?.[1]) !== count) {
    throw new InputError(
      `${path} is one of ${count} parts, whose names must end like -00001-of-${String(count).padStart(5, '0')}.gguf.`,
    );
  }
  return Array.from({ length: count }, (_, index) => {
    const part = path.replace(SPLIT_NAME, `-${String(index + 1).padStart(5, '0')}-of-$1$2`);
    if (!existsSync(part)) throw new InputError(`${path} is one of ${count} parts, and ${part} is missing.`);
    return part;
  });
}

/** `file` is what the user named as `path`, or the GGUF file in that folder. */
export function openGguf(path: string, file = path): GgufCheckpoint {
  return openingFiles((open) => {
    const given = readGgufPart(open(file));
    const count = Number(given.keys.find((key) => key.name === 'split.count')?.value ?? 1);
    const files = count > 1 ? partPaths(file, count) : [file];
    const parts = files.map((part) => (part === file ? given : readGgufPart(open(part))));
    const { keys } = parts[0];
    const stored = parts.flatMap((part) => part.tensors);
    return {
      format: 'gguf',
      path,
      files,
      keys,
      stored,
      config: Object.fromEntries(keys.map((key) => [key.name, key.value])),
      ...tensorAccess(path, stored.map(sourceOf)),
      close() {
        for (const part of [given, ...parts]) part.file.close();
      },
    };
  });
}
