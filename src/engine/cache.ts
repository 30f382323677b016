// Statistics and results on disk, each under a hash of everything that affects it.
import { createHash, randomUUID } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, statSync, utimesSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { deserialize, serialize } from 'node:v8';
import { crc32 } from 'node:zlib';
import { explainFileError } from '../base/errors';

/** A hash of the numerical code, set by the bundler, so that a new build never serves an old one's results. */
declare const BUILD_HASH: string | undefined;
const BUILD = typeof BUILD_HASH === 'string' ? BUILD_HASH : 'source';

const DEFAULT_LIMIT_BYTES = 10e9;
/** Listing the folder is too slow for every request, so it waits until this share of the limit has been written. */
const TRIM_EVERY = 0.02;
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
  /** What this process has used may be on screen, so `trim` spares it. */
  private readonly used = new Set<string>();
  private writtenBytes = Number.POSITIVE_INFINITY;

  constructor(
    readonly folder: string = defaultCacheFolder(),
    private readonly limitBytes: number = DEFAULT_LIMIT_BYTES,
  ) {}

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
    this.used.add(key);
    return true;
  }

  /** Undefined if the entry is missing or damaged. A damaged one is removed. */
  get<Value>(key: string): Value | undefined {
    if (!this.has(key)) return undefined;
    const bytes = readFileSync(this.pathOf(key));
    const body = bytes.subarray(0, -4);
    if (body.length > 0 && crc32(body) === bytes.readUInt32LE(body.length)) return deserialize(body);
    rmSync(this.pathOf(key), { force: true });
    return undefined;
  }

  put(key: string, value: unknown): void {
    const body = serialize(value);
    const checksum = Buffer.alloc(4);
    checksum.writeUInt32LE(crc32(body));
    const partial = `${this.pathOf(key)}.${randomUUID()}.part`;
    try {
      mkdirSync(this.folder, { recursive: true });
      try {
        writeFileSync(partial, body);
        writeFileSync(partial, checksum, { flag: 'a' });
        renameSync(partial, this.pathOf(key));
      } finally {
        rmSync(partial, { force: true });
      }
    } catch (error) {
      throw explainFileError(error, 'write', `the cache in ${this.folder}`);
    }
    this.used.add(key);
    this.writtenBytes += body.length;
  }

  remove(key: string): void {
    rmSync(this.pathOf(key), { force: true });
  }

  /** Removes the entries used longest ago until the rest fit the limit. Other files are left alone. */
  trim(): void {
    if (this.writtenBytes < this.limitBytes * TRIM_EVERY) return;
    this.writtenBytes = 0;
    if (!statSync(this.folder, { throwIfNoEntry: false })?.isDirectory()) return;
    const entries = readdirSync(this.folder)
      .filter((name) => ENTRY.test(name))
      .flatMap((name) => {
        const stat = statSync(join(this.folder, name), { throwIfNoEntry: false });
        return stat ? [{ name, bytes: stat.size, usedAt: stat.mtimeMs }] : [];
      })
      .sort((a, b) => b.usedAt - a.usedAt);
    let total = 0;
    for (const { name, bytes } of entries) {
      total += bytes;
      if (total > this.limitBytes && !this.used.has(name)) rmSync(join(this.folder, name), { force: true });
    }
  }
}
