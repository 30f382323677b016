import type { Checkpoint } from '../checkpoint';
import { openingFiles } from '../input-file';
import { configBeside } from '../model-folder';
import { tensorAccess } from '../stored';
import { readShard, type Shard } from './header';
import { withScalesApplied } from './quantized';

export interface SafetensorsCheckpoint extends Checkpoint {
  readonly shards: readonly Shard[];
}

export function isSafetensors(checkpoint: Checkpoint): checkpoint is SafetensorsCheckpoint {
  return 'shards' in checkpoint;
}

/** `files` are the shards of what the user named as `path`. */
export function openSafetensors(path: string, files: readonly string[] = [path]): SafetensorsCheckpoint {
  return openingFiles((open) => {
    const shards = files.map((file) => readShard(open(file)));
    const beside = configBeside(files[0]);
    const access = tensorAccess(
      path,
      withScalesApplied(
        shards.flatMap((shard) => shard.tensors),
        beside.config,
      ),
    );
    return {
      format: 'safetensors',
      path,
      files,
      shards,
      ...beside,
      ...access,
      problems: [...beside.problems, ...access.problems],
      close() {
        for (const { file } of shards) file.close();
      },
    };
  });
}
