// Windows's rules for renaming, played on any system.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { writeAtomically } from '../../src/base/atomic';
import { scratchFolder } from '../support/needs';

const rule = vi.hoisted(() => ({ refuses: (_from, _to) => false }));
vi.mock('node:fs', async (original) => {
  const fs = await original();
  function renameSync(from, to) {
    if (rule.refuses(from, to)) throw Object.assign(new Error('operation not permitted'), { code: 'EPERM' });
    fs.renameSync(from, to);
  }
  return { ...fs, renameSync };
});

const folder = scratchFolder();
const path = join(folder, 'model');
const { platform } = process;
const overwrite = () => writeAtomically(path, (partial) => writeFileSync(partial, 'new'));
const contents = () => readdirSync(folder).map((name) => readFileSync(join(folder, name), 'utf8'));

beforeEach(() => {
  writeFileSync(path, 'old');
  Object.defineProperty(process, 'platform', { value: 'win32' });
});
afterEach(() => void Object.defineProperty(process, 'platform', { value: platform }));

test('a file that we have open is replaced', async () => {
  rule.refuses = (_, to) => to === path && readdirSync(folder).includes('model');
  await overwrite();
  expect(contents()).toEqual(['new']);
});

test('a scanner that holds the new file for a moment is waited for', async () => {
  let held = 3;
  rule.refuses = (from) => readFileSync(from, 'utf8') === 'new' && held-- > 0;
  await overwrite();
  expect(contents()).toEqual(['new']);
});

test('a file that another program has locked is kept, with one message', async () => {
  rule.refuses = (from, to) => [from, to].includes(path);
  await expect(overwrite()).rejects.toMatchObject({ name: 'InputError' });
  expect(contents()).toEqual(['old']);
});
