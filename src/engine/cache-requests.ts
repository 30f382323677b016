import type { CacheRequests } from '../protocol/cache';
import type { Cache } from './cache';
import { reportKeyOf } from './schedule';
import type { Handlers } from './serve';
import { diagonalsKeyOf } from './stored';

export function cacheHandlers(cache: Cache): Handlers<CacheRequests> {
  const cacheSize = (): CacheRequests['cacheSize']['result'] => ({
    folder: cache.folder,
    ...cache.size(),
    limitBytes: cache.limitBytes,
  });
  return {
    cacheSize,
    shrinkCache({ bytes, keep = [] }) {
      const belonging = keep.flatMap((key) => [key, reportKeyOf(key), diagonalsKeyOf(key)]);
      cache.shrinkTo(bytes, new Set(belonging));
      return cacheSize();
    },
  };
}
