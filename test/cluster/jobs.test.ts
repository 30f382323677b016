// What a worker makes of a job's data, with no Redis between.
import { existsSync, mkdirSync, readdirSync, renameSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { InputError } from '../../src/base/errors';
import { BUILD } from '../../src/engine/cluster/queue';
import { newEntryName, RunFolder } from '../../src/engine/cluster/run-folder';
import { jobHandlers } from '../../src/engine/cluster/solve-job';
import { CONTROL } from '../../src/protocol/rpc';
import { correlatedGram, gaussian, nm } from '../support/layers';
import { scratchFolder } from '../support/needs';

const [shared, outside] = [scratchFolder(), scratchFolder()];
const solveJob = (job) => jobHandlers().solveJob({ shared, job }, { control: () => CONTROL.run, emit() {} });

function prepared() {
  const folder = RunFolder.create(shared);
  const job = {
    build: BUILD,
    run: folder.name,
    tensor: { name: '../../layer', dtype: 'F32', rows: 8, cols: 16, role: 'linear' },
    chain: [{ method: 'sparsegpt', pattern: nm(2, 4), options: {}, seed: 0 }],
    weight: folder.write(gaussian(8, 16, 1)),
    statistics: folder.write({ statistics: [{ gram: correlatedGram(16, 2) }] }),
    result: newEntryName(),
    summary: newEntryName(),
  };
  return { folder, job, path: (...names) => join(shared, folder.name, ...names) };
}

/** Moves a file or folder out of the shared folder, and leaves a link to it. */
function linkOut(path) {
  const moved = join(outside, newEntryName());
  if (existsSync(path)) renameSync(path, moved);
  symlinkSync(moved, path);
}

test('a sound job is solved, and not a second time', () => {
  const { folder, job } = prepared();
  solveJob(job);
  expect(folder.read(job.summary).summary.report.sparsity).toBe(0.5);
  folder.remove(job.weight);
  expect(solveJob(job)).toBe(job.tensor.name);
});

test.each([
  ['another build', (job) => ({ ...job, build: 'other' }), /another build/],
  ['no object', () => 'job', /not valid/],
  ['an unknown field', (job) => ({ ...job, path: outside }), /"path"/],
  ['a run above the folder', (job) => ({ ...job, run: `${job.run}/../..` }), /at run/],
  ['an input by its path', (job) => ({ ...job, weight: join(outside, job.weight) }), /at weight/],
  ['an output above the folder', (job) => ({ ...job, result: `../../${job.result}` }), /at result/],
  ['an unknown method', (job) => ({ ...job, chain: [{ ...job.chain[0], method: 'sparsegtp' }] }), /no method/],
  ['a bad option', (job) => ({ ...job, chain: [{ ...job.chain[0], options: { damping: -1 } }] }), /damping/],
  ['a wrong shape', (job) => ({ ...job, tensor: { ...job.tensor, rows: 1e9 } }), /not a matrix of/],
  ['a weight for statistics', (job) => ({ ...job, statistics: job.weight }), /holds no statistics/],
  ['a run in another folder', (job) => ({ ...job, run: `sparselens-run-${newEntryName()}` }), /share one folder/],
  ['a missing input', (job) => ({ ...job, weight: newEntryName() }), /lost or damaged/],
  ['a damaged input', (job, path) => writeFileSync(path(job.weight), 'damaged') ?? job, /lost or damaged/],
  ['an input that is a link', (job, path) => linkOut(path(job.weight)) ?? job, /not a plain file/],
  ['an output that is a link', (job, path) => linkOut(path(job.result)) ?? job, /not a plain file/],
  ['a run that is a link', (job, path) => linkOut(path()) ?? job, /not a plain file/],
])('a job with %s is refused', (_, spoil, message) => {
  const { job, path } = prepared();
  const spoiled = spoil(job, path);
  const before = readdirSync(outside, { recursive: true });
  expect(() => solveJob(spoiled)).toThrow(InputError);
  expect(() => solveJob(spoiled)).toThrow(message);
  expect(existsSync(path(job.summary))).toBe(false);
  expect(readdirSync(outside, { recursive: true })).toEqual(before);
});

test('a new run removes the folders of runs long dead, and nothing else that is in the shared folder', () => {
  const [dead, alive, other] = [prepared().path(), prepared().path(), join(shared, 'notes')];
  mkdirSync(other);
  for (const path of [dead, other]) utimesSync(path, 0, 0);
  RunFolder.create(shared);
  expect([dead, alive, other].map(existsSync)).toEqual([false, true, true]);
});
