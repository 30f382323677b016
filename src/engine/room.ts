// Refuses, before it starts, work that the memory, the cache or the disk cannot hold, and says what to change.

import { existsSync, statfsSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { InputError } from '../base/errors';
import { LARGEST_ALLOCATION, memoryLimit, mostHeld } from '../base/memory';
import { sum } from '../base/sum';
import { aimingLink, costOf, needOf } from '../methods/chain';
import { formatBytes } from '../protocol/format';
import {
  fitsMemory,
  gatheringBytes,
  inputsOf,
  isAimed,
  jobBytes,
  jobsOf,
  passBytes,
  RUNTIME_BYTES,
  resultBytes,
  stateSets,
} from './footprint';
import { shapeOf } from './plan';
import type { LayerJob, PendingPass } from './schedule';
import type { Input, StatisticsSource } from './statistics/source';
import type { Workspace } from './workspace';

/** Bytes that will be written under a path, which need not exist yet. */
export interface Writing {
  readonly path: string;
  readonly bytes: number;
  readonly what: 'the cache' | 'the export';
}

/** Rounded up, so that the figure works as a limit. */
function enough(bytes: number): string {
  return `${Math.ceil(bytes / 1e8) / 10}GB`;
}

function checkMemory(bytes: number, what: string, alternatives: readonly string[]): void {
  if (fitsMemory(bytes)) return;
  const raise = `Raise it to ${enough(bytes)} (--max-memory, or the setting sparselens.maxMemoryGB)`;
  throw new InputError(
    `${what} needs about ${formatBytes(bytes)} of memory, and the limit is ${formatBytes(memoryLimit())}. ${[raise, ...alternatives].join(', or ')}.`,
  );
}

export function checkTraining(bytes: number): void {
  if (bytes > 0) checkMemory(RUNTIME_BYTES + bytes, 'Training', ['train fewer layers', 'use a layer-wise method']);
}

function checkArray(bytes: number, what: string, advice: string): void {
  if (bytes <= LARGEST_ALLOCATION) return;
  throw new InputError(`${what} would take ${formatBytes(bytes)} in one piece, and the most is 2 GiB. ${advice}`);
}

function existingPart(path: string): string {
  return existsSync(path) || dirname(path) === path ? path : existingPart(dirname(path));
}

/** Undefined where the system does not say; a write that fails there reports the cause. */
function diskOf(path: string): { device: number; free: number } | undefined {
  try {
    const existing = existingPart(resolve(path));
    const { bavail, bsize, blocks } = statfsSync(existing);
    return blocks > 0 ? { device: statSync(existing).dev, free: bavail * bsize } : undefined;
  } catch {
    return undefined;
  }
}

const DISK_ADVICE = {
  'the cache':
    'empty the cache ("sparselens cache --clear", or Clear Cache), or move it (--cache, or the setting sparselens.cacheFolder)',
  'the export': 'export to another disk or in a smaller format',
};

export function checkDisk(all: readonly Writing[]): void {
  const writings = all.filter(({ bytes }) => bytes > 0).map((writing) => ({ ...writing, ...diskOf(writing.path) }));
  for (const { path, device, free = Infinity } of writings) {
    const together = writings.filter((other) => other.device === device);
    if (sum(together, ({ bytes }) => bytes) <= free) continue;
    const needs = together.map(({ bytes, what }) => `${what} needs about ${formatBytes(bytes)}`).join(' and ');
    const advice = together.map(({ what }) => DISK_ADVICE[what]).join(', or ');
    throw new InputError(`The disk of ${path} has ${formatBytes(free)} free, but ${needs}. Free some, or ${advice}.`);
  }
}

const LEAVE_OUT = 'Leave the layer out';

function checkStatistics(source: StatisticsSource, input: Input): void {
  const [{ name, cols }] = input.layers;
  const fewer = source.runsModel
    ? `, or calibrate on at most ${Math.min(cols >> 1, Math.floor(LARGEST_ALLOCATION / 4 / cols))} tokens`
    : '';
  checkArray(source.sizeOf(input).largestArray, `The statistics of ${name}`, `${LEAVE_OUT}${fewer}.`);
}

function checkJob({ tensor, chain }: LayerJob): void {
  const { name, rows, cols } = tensor;
  checkArray(4 * rows * cols, name, `It can be viewed and exported, but not compressed. ${LEAVE_OUT}.`);
  if (needOf(chain) !== 'gram' && !aimingLink(chain)) return;
  const inFloat64 = aimingLink(chain) || costOf(chain, shapeOf(tensor)).inFloat64;
  checkArray(
    (inFloat64 ? 8 : 4) * cols * Math.max(rows, cols),
    `The Gram matrix or the solution of ${name}`,
    `${LEAVE_OUT}, or use a method that needs only input norms, such as wanda.`,
  );
}

function gatheringAdvice(source: StatisticsSource, bytes: number): string[] {
  return 2 * source.runSize().batch > bytes - memoryLimit() ? ['calibrate on shorter windows'] : [];
}

function checkPass(workspace: Workspace, pass: PendingPass): number {
  const { source } = workspace;
  const [jobs, inputs] = [jobsOf(pass), inputsOf(pass)];
  jobs.forEach(checkJob);
  for (const input of inputs) checkStatistics(source, input);
  const bytes = passBytes(workspace, pass);
  if (fitsMemory(bytes)) return bytes;
  const largest = jobs.reduce((most, job) => (jobBytes(job) > jobBytes(most) ? job : most));
  const solverPeaks = inputs.length === 0 || bytes > gatheringBytes(source, inputs, isAimed(pass));
  checkMemory(bytes, `${solverPeaks ? 'Compressing' : 'Calibrating'} ${largest.tensor.name}`, [
    ...(inputs.length > 0 ? gatheringAdvice(source, bytes) : []),
    ...(solverPeaks ? ['choose a lighter method', 'leave the largest layers out'] : []),
  ]);
  return bytes;
}

function spilledBytes(source: StatisticsSource, aimed = false): number {
  return sum(stateSets(source, aimed), (bytes) => Math.max(0, bytes - mostHeld()));
}

/**
 * Refuses passes that cannot fit, and makes room for the others in the cache. `beside` is what else will be written
 * before they are removed.
 */
export function claimRoom(
  workspace: Workspace,
  passes: readonly PendingPass[],
  beside: readonly Writing[] = [],
): { cacheBytes: number } {
  const { cache, source } = workspace;
  checkPasses(workspace, passes);
  const results = sum(passes.flatMap(jobsOf), resultBytes);
  if (cache.limitBinds && results > cache.limitBytes) {
    throw new InputError(
      `The results take about ${formatBytes(results)}, and the cache's limit is ${formatBytes(cache.limitBytes)}. Raise it to ` +
        `${enough(results)} (--cache-limit, or the setting sparselens.cacheLimitGB), or compress fewer layers.`,
    );
  }
  const gathering = passes.filter(({ gatherFlops }) => gatherFlops > 0);
  const kept = gathering.filter(({ keepsStatistics }) => keepsStatistics).flatMap(inputsOf);
  const entries = results + sum(kept, (input) => source.sizeOf(input).finished);
  const cacheBytes = entries + (gathering.length > 0 ? spilledBytes(source, gathering.some(isAimed)) : 0);
  if (entries > 0) cache.makeRoom(entries);
  checkDisk([{ path: cache.folder, bytes: cacheBytes, what: 'the cache' }, ...beside]);
  return { cacheBytes };
}

/** Refuses passes that the memory cannot hold, and returns their peak. */
export function checkPasses(workspace: Workspace, passes: readonly PendingPass[]): number {
  const writes = passes.some(({ writingFlops }) => writingFlops);
  const writing = RUNTIME_BYTES + ((writes && workspace.source.sampling?.writingBytes) || 0);
  if (writes) checkMemory(writing, 'Sampling text', ['sample fewer windows']);
  return Math.max(writing, ...passes.map((pass) => checkPass(workspace, pass)));
}

/** Refuses to gather and store these inputs, one list after another, if they cannot fit. */
export function checkGathering({ cache, source }: Workspace, turns: readonly Input[][]): void {
  for (const inputs of turns) {
    for (const input of inputs) checkStatistics(source, input);
    const bytes = gatheringBytes(source, inputs);
    checkMemory(bytes, `Calibrating ${inputs[0].layers[0].name}`, gatheringAdvice(source, bytes));
  }
  const bytes = sum(turns.flat(), (input) => source.sizeOf(input).finished) + spilledBytes(source);
  checkDisk([{ path: cache.folder, bytes, what: 'the cache' }]);
}
