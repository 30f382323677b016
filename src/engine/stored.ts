// What a Handle names, for whichever thread reads it.
import { InputError } from '../base/errors';
import { maskInPlace } from '../linalg/elementwise';
import type { Matrix, Shape } from '../linalg/matrix';
import { decodeGrid } from '../methods/grid';
import type { Compressed, Grid, Mask } from '../methods/result';
import { Statistics, type StatisticsData } from '../methods/statistics';
import { lostEntryMessage } from '../protocol/cache';
import type { Handle } from '../protocol/reports';
import { type Cache, keyOf } from './cache';

/** Whoever catches it can have the entry computed again. */
export class LostEntry extends InputError {
  constructor(
    cache: Cache,
    readonly handle: Handle,
  ) {
    super(lostEntryMessage(handle, cache.folder));
  }
}

/** A result whose core follows from its grid, and is therefore not stored. */
interface Coded extends Omit<Compressed, 'core'> {
  readonly shape: Shape;
  readonly grid: Grid;
}

function load<Value>(cache: Cache, handle: Handle): Value {
  const value = cache.get<Value>(handle);
  if (value !== undefined) return value;
  throw new LostEntry(cache, handle);
}

function coreOn(grid: Grid, shape: Shape, mask?: Mask): Matrix {
  const core = decodeGrid(grid, shape);
  return mask ? maskInPlace(core, mask.kept) : core;
}

function bytesOf({ data }: Matrix): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}

export function storeResult(cache: Cache, handle: Handle, result: Compressed): void {
  const { core, grid, ...rest } = result;
  const shape = { rows: core.rows, cols: core.cols };
  const follows = grid && Buffer.compare(bytesOf(core), bytesOf(coreOn(grid, shape, rest.mask))) === 0;
  cache.put(handle, follows ? ({ ...rest, shape, grid } satisfies Coded) : result);
}

export function loadResult(cache: Cache, handle: Handle): Compressed {
  const stored = load<Compressed | Coded>(cache, handle);
  if ('core' in stored) return stored;
  const { shape, ...parts } = stored;
  return { core: coreOn(parts.grid, shape, parts.mask), ...parts };
}

/** One for each group of the layer's rows; only a grouped convolution has more than one. */
export function loadStatistics(cache: Cache, handle: Handle): Statistics[] {
  return load<StatisticsData[]>(cache, handle).map((data) => new Statistics(data));
}

/** Where diag(H) is stored. It is all that most views need, and stays when the statistics are too large to keep. */
export function diagonalsKeyOf(statistics: Handle): string {
  return keyOf('diagonals', statistics);
}

export function loadDiagonals(cache: Cache, handle: Handle): Float64Array[] {
  return cache.get(diagonalsKeyOf(handle)) ?? loadStatistics(cache, handle).map(({ diagonal }) => diagonal);
}

export function loadScores(cache: Cache, handle: Handle): Matrix {
  return load(cache, handle);
}
