import { InputError } from '../base/errors';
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

export function readWeight(model: Pick<Model, 'readMatrix'>, name: string): Matrix {
  const weight = model.readMatrix(name);
  const broken = countNonFinite(weight);
  if (broken === 0) return weight;
  throw new InputError(
    `${name} holds ${broken} NaN or infinite ${broken === 1 ? 'value' : 'values'}, so the checkpoint is damaged.`,
  );
}

/** The model's weights with `results` in place. It keeps what it has read, so make a new one for each block. */
export function weightsOf(model: Model, cache: Cache, results: Replacements): Weights {
  const read = new Map<string, Matrix>();
  return (name) => {
    const handle = results.get(name);
    if (typeof handle === 'object') return handle;
    const weight = read.get(name) ?? (handle ? denseOf(loadResult(cache, handle)) : readWeight(model, name));
    read.set(name, weight);
    return weight;
  };
}
