// The cache, as the command line and the editor see it.
import type { Handle } from './reports';

interface CacheSize {
  folder: string;
  entries: number;
  bytes: number;
  limitBytes: number;
}

export interface CacheRequests {
  cacheSize: { params: Record<string, never>; result: CacheSize };
  /** Removes entries, those used longest ago first, until the rest fit `bytes`. Results and statistics to `keep` stay. */
  shrinkCache: { params: { bytes: number; keep?: Handle[] }; result: CacheSize };
}

export function lostEntryMessage(handle: Handle, folder: string): string {
  return `The entry ${handle} of the cache in ${folder} is lost or damaged. Run the step again to recompute it.`;
}

/** The entry that a failed request missed, if that is why it failed. The solver's `restore` brings it back. */
export function lostEntryOf(message: string): Handle | undefined {
  return /^The entry ([0-9a-f]{32}) of the cache in /.exec(message)?.[1];
}
