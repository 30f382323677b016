import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { Cache } from '../../src/engine/cache';
import { CLI } from '../support/cli';
import { SAMPLE_MODEL } from '../support/engine';
import { root, scratchFolder } from '../support/needs';

const scratch = scratchFolder();
const text = join(scratch, 'text.txt');
const FAULTS = join(root, 'test', 'support', 'faults.cjs');
// 128 tokens give Gram matrices for the narrow inputs, and are themselves kept for the wide one.
const FLAGS = ['--method', 'sparsegpt', '--pattern', '2:4', '--samples', '2', '--length', '64', '--threads', '1'];

/** Runs a command with a file system of `size` at the folder $0, whose content then replaces the folder's own. */
const ON_SMALL_DISK = (size) => [
  ...['unshare', '--user', '--map-root-user', '--mount', 'sh', '-c'],
  `mount -t tmpfs -o size=${size} none "$0" || exit 99; "$@"; status=$?
   rm -f "$0/filler"; cp -a "$0" "$0.kept"; exit $status`,
];

function onSmallDisk(folder, size, command, env) {
  const [program, ...args] = ON_SMALL_DISK(size);
  mkdirSync(folder, { recursive: true });
  const run = spawnSync(program, [...args, folder, ...command], { env, encoding: 'utf8' });
  if (existsSync(`${folder}.kept`)) cpSync(`${folder}.kept`, folder, { recursive: true, preserveTimestamps: true });
  return run;
}

const canMount = onSmallDisk(join(scratch, 'probe'), '1m', ['true']).status === 0;

function compress(folder, fault, size) {
  const preload = fault ? ['--require', FAULTS] : [];
  const places = ['--calibration', text, '--cache', join(folder, 'cache'), '--out', join(folder, 'out'), '--json'];
  const args = [...preload, CLI, 'compress', SAMPLE_MODEL, ...FLAGS, ...places];
  const env = { ...process.env, FAULT: JSON.stringify({ ...fault, filler: join(folder, 'filler') }) };
  if (size) return onSmallDisk(folder, size, [process.execPath, ...args], env);
  return spawnSync(process.execPath, args, { env, encoding: 'utf8' });
}

const filesUnder = (folder) => readdirSync(folder, { recursive: true }).sort();
const hashOf = (path) => createHash('sha256').update(readFileSync(path)).digest('hex');
const hashesOf = (folder) => Object.fromEntries(filesUnder(folder).map((name) => [name, hashOf(join(folder, name))]));
const reportOf = ({ stdout }) => JSON.parse(stdout).layers.map(({ seconds: _, ...layer }) => layer);

/** The file of each finished entry, which must be whole. */
function finishedEntries(folder) {
  const cache = new Cache(join(folder, 'cache'));
  const keys = readdirSync(cache.folder).filter((name) => !name.endsWith('.part'));
  for (const key of keys) expect(cache.get(key)).toBeDefined();
  return Object.fromEntries(keys.map((key) => [key, statSync(join(cache.folder, key)).ino]));
}

let unbroken;
beforeAll(() => {
  writeFileSync(text, readFileSync(join(root, 'media', 'sample-model-eval.txt'), 'utf8').slice(0, 2000));
  const folder = join(scratch, 'unbroken');
  unbroken = { report: reportOf(compress(folder)), files: hashesOf(join(folder, 'out')), folder };
});

function expectResumes(folder) {
  const before = finishedEntries(folder);
  expect(reportOf(compress(folder))).toEqual(unbroken.report);
  expect(hashesOf(join(folder, 'out'))).toEqual(unbroken.files);
  expect(filesUnder(folder).filter((name) => name.includes('.part'))).toEqual([]);
  // An entry is rewritten only if the break came between it and its companion: a result's report, or statistics.
  const after = finishedEntries(folder);
  expect(Object.keys(before).filter((key) => after[key] !== before[key]).length).toBeLessThanOrEqual(1);
}

describe('a killed run', () => {
  test('resumes after each of several kills, and ends as an unbroken one', () => {
    const folder = join(scratch, 'killed');
    const kills = [
      { call: 'write', path: 'cache', count: 4 },
      { call: 'rename', path: 'cache', count: 14 },
      { call: 'write', path: 'cache', count: 90 },
      { call: 'write', path: '\\.out\\..*safetensors', count: 9 },
      { call: 'rename', path: '\\.out\\.', count: 1 },
    ];
    const counts = kills.map((kill) => {
      expect(compress(folder, { ...kill, action: 'kill' }).signal).toBe('SIGKILL');
      expect(existsSync(join(folder, 'out'))).toBe(false);
      // That of this kill alone: each run has cleared away the one before.
      expect(
        readdirSync(folder)
          .concat(readdirSync(join(folder, 'cache')))
          .filter((name) => name.endsWith('.part')),
      ).toHaveLength(1);
      return Object.keys(finishedEntries(folder)).length;
    });
    expect(counts[0] < counts[1] && counts[1] < counts[2] && counts[2] < counts[3]).toBe(true);
    expectResumes(folder);
  });

  test.each([
    ['old', '/out/[^/]*$', 2],
    ['new', '/entering/', 2],
  ])('in the middle of replacing an export leaves the %s one to the next run', (kept, path, count) => {
    const folder = join(scratch, `replacing-${kept}`);
    const out = join(folder, 'out');
    cpSync(unbroken.folder, folder, { recursive: true });
    for (const name of readdirSync(out)) writeFileSync(join(out, name), 'old');
    const old = hashesOf(out);
    expect(compress(folder, { call: 'rename', path, count, action: 'kill' }).signal).toBe('SIGKILL');
    expect(compress(folder, { call: 'write', path: '\\.export', count: 1, action: 'pretendFull' }).status).toBe(2);
    expect(hashesOf(out)).toEqual(kept === 'old' ? old : unbroken.files);
    expectResumes(folder);
  });
});

describe(canMount ? 'a full tmpfs' : 'a write that fails as on a full disk', () => {
  test.each([
    ['the cache', 'cache', 150],
    ['the export', '\\.out\\..*safetensors', 9],
  ])('under %s is named, leaves nothing half-written, and loses no layer', (name, path, count) => {
    const folder = join(scratch, name.replace(' ', '-'));
    const fault = { call: 'write', path, count, action: canMount ? 'fill' : 'pretendFull' };
    const { status, stderr } = compress(folder, fault, canMount && '16m');
    expect({ status, stderr }).toEqual({
      status: 2,
      stderr: expect.stringMatching(/error: Cannot write .*: the disk is full/),
    });
    expect(readdirSync(folder)).toEqual(['cache']);
    expect(readdirSync(join(folder, 'cache'))).toEqual(Object.keys(finishedEntries(folder)));
    expect(readdirSync(join(folder, 'cache')).length).toBeGreaterThan(30);
    expectResumes(folder);
    rmSync(folder, { recursive: true });
  });
});
