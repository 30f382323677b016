import { createHash } from 'node:crypto';
import { InputError } from '../base/errors';
import type { SampleRequest } from './samples';

export interface Selection {
  readonly indices: readonly number[];
  readonly warnings: readonly string[];
}

export function checkWhole(value: number | undefined, least: number, what: string): void {
  if (value !== undefined && !(Number.isInteger(value) && value >= least))
    throw new InputError(`${what} must be a whole number of at least ${least}, not ${value}.`);
}

/**
 * Which of `available` samples to use: for calibration number floor(k · available / count), for evaluation the first.
 * `supply` says what the data holds, such as "a.txt has 3 windows of 512 tokens".
 */
export function select(available: number, request: SampleRequest, usualCount: number, supply: string): Selection {
  const calibrating = request.purpose === 'calibration';
  const wanted = request.count ?? (calibrating ? usualCount : available);
  const count = Math.min(wanted, available);
  const shortOf = request.count === undefined ? `the usual ${wanted}` : `the ${wanted} asked for`;
  return {
    indices: Array.from({ length: count }, (_, k) => (calibrating ? Math.floor((k * available) / count) : k)),
    warnings: count < wanted ? [`${supply}, fewer than ${shortOf}; all are used.`] : [],
  };
}

/** A hash of samples' bytes and of whatever decides how they are read. */
export function fingerprint(layout: unknown, contents: Iterable<ArrayBufferView>): string {
  const hash = createHash('sha256').update(JSON.stringify(layout));
  for (const { buffer, byteOffset, byteLength } of contents)
    hash.update(new Uint8Array(buffer, byteOffset, byteLength));
  return hash.digest('hex');
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
