// What a Handle names, for whichever thread reads it.
import { InputError } from '../base/errors';
import type { Matrix } from '../linalg/matrix';
import type { Compressed } from '../methods/result';
import { Statistics, type StatisticsData } from '../methods/statistics';
import type { Handle } from '../protocol/reports';
import type { Cache } from './cache';

function load<Value>(cache: Cache, handle: Handle): Value {
  const value = cache.get<Value>(handle);
  if (value !== undefined) return value;
  throw new InputError(
    `An entry of the cache in ${cache.folder} is lost or damaged. Run the step again to recompute it.`,
  );
}

export function loadResult(cache: Cache, handle: Handle): Compressed {
  return load(cache, handle);
}

/** One for each group of the layer's rows; only a grouped convolution has more than one. */
export function loadStatistics(cache: Cache, handle: Handle): Statistics[] {
  return load<StatisticsData[]>(cache, handle).map((data) => new Statistics(data));
}

export function loadScores(cache: Cache, handle: Handle): Matrix {
  return load(cache, handle);
}
