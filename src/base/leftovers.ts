// Unfinished files carry their writer in their name, so that what a killed process leaves can be told from live work.
import { createHash, randomBytes } from 'node:crypto';
import { lstatSync, readdirSync, rmSync } from 'node:fs';
import { hostname } from 'node:os';
import { join } from 'node:path';

const HOST = createHash('sha256').update(hostname()).digest('hex').slice(0, 8);
const UNFINISHED = /\.sparselens-([0-9a-f]{8})-(\d+)-[0-9a-f]{8}\.part$/;
/** Another machine's processes cannot be seen, so its work is taken as dead once nothing was written for this long. */
const SILENT_MS = 3600_000;

/** A new ending for the name of a file or folder that is being written. */
export function unfinishedEnding(): string {
  return `.sparselens-${HOST}-${process.pid}-${randomBytes(4).toString('hex')}.part`;
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}

function lastWritten(path: string): number {
  const stats = lstatSync(path);
  const inside = stats.isDirectory() ? readdirSync(path) : [];
  return inside.reduce((latest, name) => Math.max(latest, lastWritten(join(path, name))), stats.mtimeMs);
}

function isAbandoned(path: string): boolean {
  const [, host, pid] = UNFINISHED.exec(path) ?? [];
  if (host === undefined) return false;
  return host === HOST ? !isRunning(Number(pid)) : Date.now() - lastWritten(path) > SILENT_MS;
}

/** Whatever cannot be listed or removed is left for another time, since it harms no result. */
function attempt(action: () => void): void {
  try {
    action();
  } catch {}
}

/** Removes what dead processes left unfinished in `folder`. Each is shown to `rescue` first. */
export function removeLeftovers(folder: string, rescue?: (path: string) => void): void {
  const remove = (path: string): void => {
    if (!isAbandoned(path)) return;
    rescue?.(path);
    rmSync(path, { recursive: true, force: true });
  };
  attempt(() => {
    for (const name of readdirSync(folder)) if (UNFINISHED.test(name)) attempt(() => remove(join(folder, name)));
  });
}
