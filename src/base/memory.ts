// The memory that this thread's work may take, and the means to stay under it.
import { totalmem } from 'node:os';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

/** Desktop VS Code ends the process at an allocation of 2 GiB. */
export const LARGEST_ALLOCATION = 2 ** 31 - 2 ** 22;

const DEFAULT_SHARE = 0.75;
/** What may stay on disk is held in memory for as long as it takes no more than this share of the limit. */
const HELD_SHARE = 1 / 8;
/** A collection takes some milliseconds, which only work on this much memory outweighs. */
const WORTH_COLLECTING = 2 ** 26;

let limit = defaultLimit();
let collect: (() => void) | undefined;

/** Follows a container's or a Slurm job's limit, where there is one. */
function defaultLimit(): number {
  return Math.floor(DEFAULT_SHARE * Math.min(totalmem(), process.constrainedMemory() || Infinity));
}

export function setMemoryLimit(bytes: number = defaultLimit()): void {
  limit = bytes;
}

export function memoryLimit(): number {
  return limit;
}

/** The most that one thing, such as the activations or the output head, takes before it is left on disk. */
export function mostHeld(): number {
  return Math.min(HELD_SHARE * limit, LARGEST_ALLOCATION);
}

function collector(): () => void {
  setFlagsFromString('--expose-gc');
  return runInNewContext('globalThis.gc') ?? ((): void => {});
}

/** Frees the arrays that are no longer used, if `bytes` are many. JavaScript would get to them gigabytes later. */
export function collectBefore(bytes: number): void {
  if (bytes < WORTH_COLLECTING) return;
  collect ??= collector();
  // Arrays are freed in the background, which the next collection waits for.
  collect();
  collect();
}
