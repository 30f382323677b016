import {
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Cancelled } from '../../src/base/errors';
import { exporterFor } from '../../src/engine/export/table';
import { compress, filesUnder, opened, workOf, writeExport, writeLlama } from '../support/exports';
import { scratchFolder } from '../support/needs';

const scratch = scratchFolder();
const at = (...parts) => join(scratch, ...parts);
const folder = writeLlama(at('models', 'llama'));
const file = join(folder, 'model.safetensors');
const snapshot = (path) => [
  readdirSync(path, { recursive: true }).sort(),
  filesUnder(path).map((name) => readFileSync(join(path, name), 'latin1')),
];

describe('the opened checkpoint is never the target', () => {
  symlinkSync(file, at('link.safetensors'));
  linkSync(file, at('hard.safetensors'));
  symlinkSync(folder, at('linked'), 'junction');

  test.each([
    [file, 'models/llama/model.safetensors'],
    [file, 'models/llama/config.json'],
    [file, 'link.safetensors'],
    [file, 'hard.safetensors'],
    [file, 'linked/model.safetensors'],
    [folder, 'models/llama/'],
    [folder, 'linked'],
    [folder, 'models'],
  ])('case %#', async (source, target) => {
    await expect(writeExport(await opened(source), undefined, workOf(), at(target))).rejects.toThrow(
      /opened checkpoint/,
    );
  });
});

describe('refused before any work', () => {
  test('a path of the wrong kind, or under a file', async () => {
    writeFileSync(at('plain'), 'mine');
    mkdirSync(at('settings'));
    writeFileSync(at('settings', 'config.json'), 'mine');
    const refusal = async (source, target) =>
      expect(writeExport(await opened(source), undefined, workOf(), at(target))).rejects;
    await (await refusal(folder, 'plain')).toThrow(/is a file, but/);
    await (await refusal(file, 'settings')).toThrow(/is a folder, but/);
    await (await refusal(file, 'plain/out.safetensors')).toThrow(/not a folder/);
    await (await refusal(folder, 'settings')).toThrow(/would replace its config.json/);
  });

  test('a truncated checkpoint', async () => {
    truncateSync(join(writeLlama(at('short')), 'model.safetensors'), 100_000);
    await expect(writeExport(await opened(at('short')), undefined, workOf(), at('never'))).rejects.toThrow(
      /would lack .* truncated/,
    );
    expect(existsSync(at('never'))).toBe(false);
  });

  test('a mistyped format', async () => {
    const model = await opened(folder);
    expect(() => exporterFor(model, 'gguf-q4-0')).toThrow(/Did you mean "gguf-q4_0"/);
    expect(exporterFor(model, 'GGUF-Q4_0').id).toBe('gguf-q4_0');
  });
});

describe.each([
  ['file', file],
  ['folder', folder],
])('an export to a %s', (kind, source) => {
  const cancel = {
    progress(fraction) {
      if (fraction > 0.5) throw new Cancelled();
    },
  };

  test('that is cancelled or fails leaves nothing and harms nothing', async () => {
    const model = await opened(source);
    const work = compress(model, 'magnitude');
    const home = at(`cancelled-${kind}`);
    await expect(writeExport(model, undefined, work, join(home, 'out'), cancel)).rejects.toThrow(Cancelled);
    expect(readdirSync(home)).toEqual([]);
    await writeExport(model, undefined, workOf(), join(home, 'out'));
    const before = snapshot(home);
    await expect(writeExport(model, undefined, work, join(home, 'out'), cancel)).rejects.toThrow(Cancelled);
    const lost = { ...work, results: { ...work.results, get: () => expect.fail('lost result') } };
    await expect(writeExport(model, undefined, lost, join(home, 'out'))).rejects.toThrow('lost result');
    expect(snapshot(home)).toEqual(before);
    await writeExport(model, undefined, work, join(home, 'out'));
    expect(snapshot(home)[0]).toEqual(before[0]);
    expect(snapshot(home)[1]).not.toEqual(before[1]);
  });
});

describe('an earlier export', () => {
  test("loses its old shards, but not the user's files", async () => {
    await writeExport(await opened(writeLlama(at('sharded'), { shards: 2 })), undefined, workOf(), at('again'));
    writeFileSync(at('again', 'notes.txt'), 'mine');
    writeFileSync(at('again', 'stats.safetensors'), 'mine');
    await writeExport(await opened(folder), undefined, workOf(), at('again'));
    expect(readdirSync(at('again')).sort()).toEqual([
      'config.json',
      'model.safetensors',
      'notes.txt',
      'stats.safetensors',
    ]);
  });

  test('is put back if a file cannot be moved into place', async () => {
    const earlier = writeLlama(at('blocked'), { shards: 2 });
    mkdirSync(join(earlier, 'model.safetensors', 'mine'), { recursive: true });
    const before = snapshot(earlier);
    await expect(writeExport(await opened(folder), undefined, workOf(), earlier)).rejects.toThrow(/Cannot write/);
    expect(snapshot(earlier)).toEqual(before);
  });
});
