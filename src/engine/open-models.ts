import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import { isPacked } from '../formats/packed/read';
import type { Model } from '../models/model';
import { openModel } from '../models/open';
import { keyOf } from './cache';

const KEPT_OPEN = 4;

/** Changes whenever one of the files is replaced or written. */
export function stampOf(paths: readonly string[]): string {
  return keyOf(
    paths.map((path) => {
      const stat = statSync(path, { throwIfNoEntry: false });
      // On Windows, VS Code writes c: where a shell writes C:.
      return [
        resolve(path).replace(/^[a-z]:/, (drive) => drive.toUpperCase()),
        stat?.size,
        stat?.mtimeMs,
        stat?.ctimeMs,
      ];
    }),
  );
}

function filesOf({ checkpoint }: Model): string[] {
  // A packed file holds its config and tokenizer, and its folder is a temporary one.
  if (isPacked(checkpoint)) return [...checkpoint.files];
  const { files, folder } = checkpoint;
  return folder ? [...files, resolve(folder, 'config.json'), resolve(folder, 'tokenizer.json')] : [...files];
}

const stamps = new WeakMap<Model, string>();

/** Names the model's files as they were when it was opened, for cache keys. */
export function fingerprintOf(model: Model): string {
  const stamp = stamps.get(model) ?? stampOf(filesOf(model));
  stamps.set(model, stamp);
  return stamp;
}

/** The models used last, each opened again if its files have changed. */
export class OpenModels {
  private readonly models = new Map<string, Model>();

  async get(path: string): Promise<Model> {
    let model = this.models.get(path);
    this.models.delete(path);
    if (!model || fingerprintOf(model) !== stampOf(filesOf(model))) {
      await model?.close();
      model = await openModel(path);
      fingerprintOf(model);
    }
    this.models.set(path, model);
    await this.close(KEPT_OPEN);
    return model;
  }

  /** Closes all but the `keep` used last. */
  async close(keep = 0): Promise<void> {
    for (const [path, model] of this.models) {
      if (this.models.size <= keep) return;
      this.models.delete(path);
      await model.close();
    }
  }
}
