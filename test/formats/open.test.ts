import {
  closeSync,
  cpSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { InputError } from '../../src/base/errors';
import { ggufFile, ggufKey } from '../../src/formats/gguf/write';
import { openCheckpoint } from '../../src/formats/open';
import { writeOutputFile } from '../../src/formats/output';
import { safetensorsFile, writeSafetensors } from '../../src/formats/safetensors/write';
import { copyEntry } from '../../src/formats/stored';
import { floatEntry, opened, writeLlama } from '../support/exports';
import { gaussian, maxDifference } from '../support/layers';
import { describeShared, root, scratchFolder, shared } from '../support/needs';

const scratch = scratchFolder();
const at = (...parts) => join(scratch, ...parts);
const storage = (...parts) => join(root, 'test/fixtures/storage', ...parts);
const open = async (path) => (await opened(path)).checkpoint;
const entries = [floatEntry('a', [2, 32], gaussian(2, 32, 1).data), floatEntry('b', [2, 32], gaussian(2, 32, 2).data)];
const keys = [ggufKey('general.architecture', 'string', 'none'), ggufKey('list', 'string', ['x', 'é'])];
const SAMPLES = {
  safetensors: Buffer.concat([...safetensorsFile(entries).chunks()]),
  gguf: Buffer.concat([...ggufFile(keys, entries).chunks()]),
};

function written(name, content) {
  writeFileSync(at(name), content);
  return at(name);
}

async function expectRefusal(path, cause) {
  const error = await openCheckpoint(path).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(cause);
}

describe.each(['safetensors', 'gguf'])('a %s file', (format) => {
  const bytes = SAMPLES[format];

  test('is known by its content', async () => {
    const checkpoint = await open(written(`${format}-misnamed.bin`, bytes));
    expect(checkpoint.format).toBe(format);
    expect(checkpoint.readFloats('b', 1, 2)).toEqual(gaussian(2, 32, 2).data.slice(32));
  });

  test.each([
    ['', /is empty/],
    ['version https://git-lfs.github.com/spec/v1\noid sha256:00\n', /Git LFS pointer/],
    ['\n<!DOCTYPE html><html>', /HTML page/],
    ['no model, only words', /not a valid/],
    [bytes.subarray(0, 3), /truncated/],
    [bytes.subarray(0, 40), /truncated/],
  ])('that is bad in way %# names the cause', (content, cause) =>
    expectRefusal(written(`bad.${format.toUpperCase()}`, content), cause),
  );

  test('with truncated data keeps the tensors that are whole', async () => {
    const checkpoint = await open(written(`short.${format}`, bytes.subarray(0, -5)));
    expect(checkpoint.tensors.map((tensor) => tensor.decodable)).toEqual([true, false]);
    expect(checkpoint.problems).toEqual([expect.stringMatching(/^b cannot be read: .* is truncated/)]);
    expect(() => checkpoint.readFloats('b')).toThrow(InputError);
  });

  test('with a damaged header opens or is refused, and never crashes', async () => {
    const damage = fc.tuple(fc.nat(bytes.length - 513), fc.nat(255));
    const property = fc.asyncProperty(damage, async ([offset, value]) => {
      const path = written(`damaged.${format}`, Buffer.from(bytes).fill(value, offset, offset + 1));
      const checkpoint = await openCheckpoint(path).catch(
        (error) => expect(error).toBeInstanceOf(InputError) && undefined,
      );
      for (const { name, decodable } of checkpoint?.tensors ?? []) if (decodable) checkpoint.readFloats(name);
      checkpoint?.close();
    });
    await fc.assert(property, { numRuns: 300 });
  });
});

describe('paths', () => {
  test('that lead to no checkpoint are refused', async () => {
    mkdirSync(at('empty'));
    await expectRefusal(at('nothing.gguf'), /no such file/);
    await expectRefusal(at('empty'), /holds no checkpoint/);
    await expectRefusal(written('notes.txt', 'some words'), /not in a format/);
    for (const name of ['x.gguf', 'y.gguf']) written(`empty/${name}`, SAMPLES.gguf);
    await expectRefusal(at('empty'), /2 checkpoints, such as x.gguf, y.gguf/);
  });

  test('to a folder, its index, its config or one shard open the whole model', async () => {
    const folder = writeLlama(at('sharded'), { shards: 3 });
    const whole = await open(writeLlama(at('whole')));
    for (const name of ['', 'model.safetensors.index.json', 'config.json', 'model-00002-of-00003.safetensors']) {
      const checkpoint = await open(join(folder, name));
      expect([checkpoint.folder, checkpoint.files.length, checkpoint.config]).toEqual([folder, 3, whole.config]);
      expect(
        whole.tensors.every(({ name }) => maxDifference(checkpoint.readFloats(name), whole.readFloats(name)) === 0),
      ).toBe(true);
    }
    rmSync(join(folder, 'model-00003-of-00003.safetensors'));
    await expectRefusal(folder, /shard model-00003-of-00003.safetensors, which is missing/);
  });

  test('beside a broken config.json still open', async () => {
    const folder = writeLlama(at('broken'));
    writeFileSync(join(folder, 'config.json'), '{"model_type": ');
    expect((await open(join(folder, 'model.safetensors'))).problems).toEqual([
      expect.stringMatching(/config.json is not valid JSON/),
    ]);
  });
});

describe('tensors', () => {
  test('may have any name', async () => {
    const names = ['__proto__', '<img src=x>', 'constructor'];
    writeSafetensors(
      at('names.safetensors'),
      names.map((name, index) => floatEntry(name, [], [index])),
    );
    const checkpoint = await open(at('names.safetensors'));
    expect(names.map((name) => checkpoint.readFloats(name)[0])).toEqual([0, 1, 2]);
  });

  test('of a type that is not decoded are listed', async () => {
    const checkpoint = await open(storage('blocks.gguf'));
    expect(checkpoint.tensors.filter((tensor) => !tensor.decodable)).toMatchObject([
      { dtype: 'IQ2_XXS', shape: [2, 256], bytes: 132 },
    ]);
    expect(checkpoint.problems).toEqual([expect.stringContaining('the type IQ2_XXS')]);
  });

  test('beyond 2 GiB are read by rows and copied in chunks', async () => {
    const [rows, cols] = [2 ** 20 + 1, 1024];
    const file = safetensorsFile([{ name: 'huge', dtype: 'F32', shape: [rows, cols] }]);
    const [header] = file.chunks();
    // All but the ends is a hole in the file, which takes no space.
    const descriptor = openSync(written('huge.safetensors', header), 'r+');
    ftruncateSync(descriptor, file.bytes);
    writeSync(descriptor, Float32Array.of(7), 0, 4, file.bytes - 4);
    closeSync(descriptor);
    const checkpoint = await open(at('huge.safetensors'));
    expect(checkpoint.readFloats('huge', rows - 2, rows).at(-1)).toBe(7);
    expect(() => checkpoint.readFloats('huge')).toThrow(/too large/);
    const [first] = copyEntry(checkpoint.storedAs('huge')[0]).data();
    expect(first.length).toBe(2 ** 20);
  });

  test('of a quantized GGUF vector are read from any index', async () => {
    writeOutputFile(at('vector.gguf'), ggufFile([], [floatEntry('v', [96], gaussian(1, 96, 1).data, 'Q8_0')]));
    const checkpoint = await open(at('vector.gguf'));
    expect(checkpoint.readFloats('v', 30, 70)).toEqual(checkpoint.readFloats('v').slice(30, 70));
  });
});

describe('quantized safetensors', () => {
  test('have the values that compressed-tensors gives them', async () => {
    const checkpoint = await open(storage('compressed-tensors'));
    const expected = await open(storage('compressed-tensors', 'values.safetensors'));
    const summary = ({ tensors }) => tensors.map(({ name, shape, real }) => `${name} ${shape} ${real}`).sort();
    expect(summary(checkpoint)).toEqual(summary(expected));
    expect(new Set(checkpoint.tensors.map(({ dtype }) => dtype))).toEqual(new Set(['INT4', 'INT8', 'F8_E4M3']));
    for (const { name } of expected.tensors) {
      expect(maxDifference(checkpoint.readFloats(name), expected.readFloats(name)), name).toBe(0);
      expect(maxDifference(checkpoint.readFloats(name, 7, 10), expected.readFloats(name, 7, 10)), name).toBe(0);
    }
  });

  test('follow a column index, and report scales that do not fit', async () => {
    const ones = { dtype: 'I8', shape: [1, 4], data: () => Int8Array.of(1, 1, 1, 1) };
    writeSafetensors(at('groups.safetensors'), [
      { ...ones, name: 'a.weight' },
      floatEntry('a.weight_scale', [1, 2], [2, 3]),
      { name: 'a.weight_g_idx', dtype: 'I32', shape: [4], data: () => Int32Array.of(1, 0, 0, 1) },
      { ...ones, name: 'b.weight' },
      floatEntry('b.weight_scale_inv', [2, 1], [2, 3]),
    ]);
    const checkpoint = await open(at('groups.safetensors'));
    expect([...checkpoint.readFloats('a.weight')]).toEqual([3, 2, 2, 3]);
    expect(checkpoint.problems).toEqual(['b.weight cannot be read: the scales do not fit the shape of the codes.']);
  });
});

describeShared('a split GGUF file', () => {
  const sample = (name) => shared('data/formats/gguf', name);

  test('opens whole from either part', async () => {
    const whole = await open(sample('dummy.gguf'));
    for (const part of [1, 2]) {
      const split = await open(sample(`dummy-0000${part}-of-00002.gguf`));
      expect(split.tensors).toEqual(whole.tensors);
      expect(split.config).toMatchObject(whole.config);
    }
  });

  test('names a part that is missing', async () => {
    cpSync(sample('dummy-00001-of-00002.gguf'), at('dummy-00001-of-00002.gguf'));
    await expectRefusal(at('dummy-00001-of-00002.gguf'), /dummy-00002-of-00002.gguf is missing/);
    await expectRefusal(written('renamed.gguf', readFileSync(sample('dummy-00001-of-00002.gguf'))), /one of 2 parts/);
  });
});
