// How far the masks of results agree.
import { packBits } from '../../linalg/bits';
import type { Handle } from '../../protocol/reports';
import { type Cache, keyOf } from '../cache';
import { loadResult } from '../stored';

const ONES_IN_BYTE = Uint8Array.from({ length: 256 }, (_, byte) => byte.toString(2).replaceAll('0', '').length);

/** The share of the smaller set of kept weights that the other result keeps too, for each two results. */
export function maskOverlap(cache: Cache, results: readonly Handle[]): number[][] {
  const masks = new Map<Handle, Uint8Array>();
  const bitsOf = (result: Handle): Uint8Array => {
    const bits = masks.get(result) ?? packBits(loadResult(cache, result).mask?.kept ?? new Uint8Array(), 1);
    masks.set(result, bits);
    return bits;
  };
  // A result's row is kept with the pairs that it has met, so that a longer list costs only its new pairs.
  const counts = results.map((result, index) => {
    const key = keyOf('kept in common', result);
    const row = cache.get<Record<Handle, number>>(key) ?? {};
    const unmet = results.slice(0, index + 1).filter((other) => row[other] === undefined);
    for (const other of unmet) {
      const [mine, theirs] = [bitsOf(result), bitsOf(other)];
      let common = 0;
      for (let k = 0; k < mine.length; k++) common += ONES_IN_BYTE[mine[k] & theirs[k]];
      row[other] = common;
    }
    if (unmet.length > 0) cache.put(key, row);
    return row;
  });
  const common = (i: number, j: number): number => counts[Math.max(i, j)][results[Math.min(i, j)]];
  return results.map((_, i) =>
    results.map((_, j) => {
      const fewer = Math.min(common(i, i), common(j, j));
      return fewer > 0 ? common(i, j) / fewer : 1;
    }),
  );
}
