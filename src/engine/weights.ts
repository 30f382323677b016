import { InputError } from '../base/errors';
import { entryOf } from '../base/memoized';
import { collectBefore, mostHeld } from '../base/memory';
import { countNonFinite } from '../linalg/elementwise';
import type { Matrix } from '../linalg/matrix';
import { denseOf } from '../methods/result';
import type { Model } from '../models/model';
import type { Weights } from '../models/network';
import type { Handle } from '../protocol/reports';
import type { Cache } from './cache';
import { loadResult } from './stored';

/** The stored result of each compressed layer. */
export type Handles = ReadonlyMap<string, Handle>;

/** What stands in for dense weights: stored results, or matrices that are only being tried. */
export type Replacements = ReadonlyMap<string, Handle | Matrix>;

export const DENSE: Handles = new Map();

export function readWeight(model: Pick<Model, 'readMatrix'>, name: string, start?: number, end?: number): Matrix {
  const weight = model.readMatrix(name, start, end);
  const broken = countNonFinite(weight);
  if (broken === 0) return weight;
  throw new InputError(
    `${name} holds ${broken} NaN or infinite ${broken === 1 ? 'value' : 'values'}, so the checkpoint is damaged.`,
  );
}

/** The model's weights with `results` in place. It keeps what it has read, so make a new one for each block. */
export function weightsOf(model: Model, cache: Cache, results: Replacements): Weights {
  const read = new Map<string, Matrix>();
  let readBytes = 0;
  const bytesOf = (name: string): number => 4 * model.tensor(name).rows * model.tensor(name).cols;
  const whole = (name: string): Matrix => {
    const handle = results.get(name);
    if (typeof handle === 'object') return handle;
    return entryOf(read, name, () => {
      // Frees the block before, at the first large weight of this one.
      if (bytesOf(name) > readBytes) collectBefore(bytesOf(name));
      readBytes += bytesOf(name);
      return handle ? denseOf(loadResult(cache, handle)) : readWeight(model, name);
    });
  };
  const onDisk: Weights['onDisk'] = (name) => {
    const { rows, cols, transposed } = model.tensor(name);
    if (results.has(name) || transposed || bytesOf(name) <= mostHeld()) return undefined;
    return { rows, cols, read: (start, end) => readWeight(model, name, start, end) };
  };
  return Object.assign(whole, { onDisk });
}
