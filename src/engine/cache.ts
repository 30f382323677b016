// Statistics and results on disk, each under a hash of everything that affects it.
import { createHash } from 'node:crypto';
import { mkdirSync, readdirSync, rmSync, statSync, utimesSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { moveIntoPlace } from '../base/atomic';
import { explainFileError } from '../base/errors';
import { removeLeftovers, unfinishedEnding } from '../base/leftovers';
import { DamagedEntry, readEntry, writeEntry } from './entry-file';

/** A hash of the numerical code, set by the bundler, so that a new build never serves an old one's results. */
declare const BUILD_HASH: string | undefined;
const BUILD = typeof BUILD_HASH === 'string' ? BUILD_HASH : 'source';

const DEFAULT_LIMIT_BYTES = 10e9;
/** Listing the folder is too slow for every request, so it waits until this share of the limit has been written. */
const TRIM_EVERY = 0.02;
/** With the ending that version 1 gave to unfinished entries. */
const ENTRY = /^[0-9a-f]{32}(\.[-0-9a-f]+\.part)?$/;

export function keyOf(...causes: unknown[]): string {
  return createHash('sha256')
    .update(JSON.stringify([BUILD, causes]))
    .digest('hex')
    .slice(0, 32);
}

function defaultCacheFolder(): string {
  const { SPARSELENS_CACHE, XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  if (SPARSELENS_CACHE) return SPARSELENS_CACHE;
  if (process.platform === 'darwin') return join(homedir(), 'Library', 'Caches', 'sparselens');
  return join(
    (process.platform === 'win32' ? LOCALAPPDATA : XDG_CACHE_HOME) || join(homedir(), '.cache'),
    'sparselens',
  );
}

export class Cache {
  readonly limitBytes: number;
  /** True if the user gave a limit that a run must keep to. With 0, only what is in use is kept, however large. */
  readonly limitBinds: boolean;
  /** What this process has used may be on screen, so `trim` spares it. */
  private readonly used = new Set<string>();
  private readonly usedByRequest = new Set<string>();
  /** The size when the folder was last listed, and what this process has added since. */
  private listedBytes = 0;
  private writtenBytes = Number.POSITIVE_INFINITY;

  constructor(
    readonly folder: string = defaultCacheFolder(),
    limitBytes?: number,
  ) {
    this.limitBytes = limitBytes ?? DEFAULT_LIMIT_BYTES;
    this.limitBinds = Boolean(limitBytes);
  }

  private use(key: string): void {
    this.used.add(key);
    this.usedByRequest.add(key);
  }

  private pathOf(key: string): string {
    if (!ENTRY.test(key)) throw new Error(`"${key}" is not a cache key.`);
    return join(this.folder, key);
  }

  /** True if the entry exists, which also counts as a use. It may still turn out to be damaged. */
  has(key: string): boolean {
    const path = this.pathOf(key);
    try {
      utimesSync(path, new Date(), new Date());
    } catch {
      return false;
    }
    this.use(key);
    return true;
  }

  /** Undefined if the entry is missing or damaged. A damaged one is removed. */
  get<Value>(key: string): Value | undefined {
    if (!this.has(key)) return undefined;
    try {
      return readEntry(this.pathOf(key), key) as Value;
    } catch (error) {
      // Another process may have removed it just now.
      const lost = ['ENOENT', 'EIO', 'ESTALE'].includes((error as NodeJS.ErrnoException).code ?? '');
      if (!lost && !(error instanceof DamagedEntry)) throw explainFileError(error, 'read', this.pathOf(key));
      this.remove(key);
      return undefined;
    }
  }

  put(key: string, value: unknown): void {
    const partial = this.pathOf(key) + unfinishedEnding();
    try {
      mkdirSync(this.folder, { recursive: true });
      try {
        this.writtenBytes += writeEntry(partial, key, value);
        moveIntoPlace(partial, this.pathOf(key));
      } catch (error) {
        rmSync(partial, { force: true });
        throw error;
      }
    } catch (error) {
      throw explainFileError(error, 'write', `the cache in ${this.folder}`);
    }
    this.use(key);
  }

  remove(key: string): void {
    rmSync(this.pathOf(key), { force: true });
  }

  /** Removes whichever entries of this request are damaged, so that one more attempt finds them all missing. */
  dropDamaged(): void {
    for (const key of this.usedByRequest) this.get(key);
  }

  /** The latest used comes first. Other files are left alone. */
  private entries(): { key: string; bytes: number; usedAt: number }[] {
    if (!statSync(this.folder, { throwIfNoEntry: false })?.isDirectory()) return [];
    removeLeftovers(this.folder);
    return readdirSync(this.folder)
      .filter((key) => ENTRY.test(key))
      .flatMap((key) => {
        const stat = statSync(join(this.folder, key), { throwIfNoEntry: false });
        return stat?.isFile() ? [{ key, bytes: stat.size, usedAt: stat.mtimeMs }] : [];
      })
      .sort((a, b) => b.usedAt - a.usedAt);
  }

  size(): { entries: number; bytes: number } {
    const entries = this.entries();
    return { entries: entries.length, bytes: entries.reduce((sum, { bytes }) => sum + bytes, 0) };
  }

  /** Keeps `spared`, and as many of the others, the latest used first, as fit `bytes` beside them. */
  shrinkTo(bytes: number, spared: ReadonlySet<string>): void {
    const entries = this.entries();
    this.listedBytes = entries.reduce((sum, entry) => sum + entry.bytes, 0);
    this.writtenBytes = 0;
    for (const entry of entries.reverse()) {
      if (spared.has(entry.key) || (this.listedBytes <= bytes && bytes > 0)) continue;
      this.remove(entry.key);
      this.listedBytes -= entry.bytes;
    }
  }

  /** Before a run that will write `bytes`: removes what this request has not used, until those fit the limit. */
  makeRoom(bytes: number): void {
    if (this.limitBytes === 0 || this.listedBytes + this.writtenBytes + bytes <= this.limitBytes) return;
    // A little more, so that a full cache is not listed again for the next layer.
    this.shrinkTo((1 - TRIM_EVERY) * this.limitBytes - bytes, this.usedByRequest);
  }

  /** Ends a request: removes the entries used longest ago until the rest fit the limit. */
  trim(): void {
    this.usedByRequest.clear();
    if (this.writtenBytes >= this.limitBytes * TRIM_EVERY) this.shrinkTo(this.limitBytes, this.used);
  }
}
