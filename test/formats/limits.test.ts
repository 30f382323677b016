// The limits of docs/limits.md that no reader's own test holds, and where our reader must agree with the format's own.
import { execFileSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readJson } from '../../src/base/text';
import { openCheckpoint } from '../../src/formats/open';
import { opened } from '../support/exports';
import { scratchFolder } from '../support/needs';

const folder = scratchFolder();
const u32 = (value) => new Uint8Array(Uint32Array.of(value).buffer);
const u64 = (value) => new Uint8Array(BigUint64Array.of(BigInt(value)).buffer);
const refusal = (cause) => ({ name: 'InputError', message: expect.stringMatching(cause) });

/** The file continues with `zeros` zeros, which take no disk. */
function written(name, parts, zeros = 0) {
  const bytes = Buffer.concat(parts.map((part) => Buffer.from(part)));
  writeFileSync(join(folder, name), bytes);
  truncateSync(join(folder, name), bytes.length + zeros);
  return join(folder, name);
}

const safetensors = (json) => written('a.safetensors', [u64(json.length), json], 8);
const gguf = (tensors, keys, ...parts) => written('a.gguf', ['GGUF', u32(3), u64(tensors), u64(keys), ...parts], 3e8);
const record = (from, to, shape = [1]) => JSON.stringify({ dtype: 'F32', shape, data_offsets: [from, to] });
const byteList = (count) => [u64(1), 'k', u32(9), u32(0), u64(count)];

test.each([
  [/larger than 100 MB/, () => written('a.safetensors', [u64(2e8), '{'], 3e8)],
  [/more than 200000 tensors/, () => safetensors(`{${Array.from({ length: 200_001 }, (_, index) => `"${index}":0`)}}`)],
  [/lists and objects/, () => safetensors(`{"a":${'['.repeat(5e6)}`)],
  [/valid dtype, shape/, () => safetensors(`{"a":${record(0, 4, Array(33).fill(1))}}`)],
  [/a overlaps/, () => safetensors(`{"b":${record(2, 6)},"a":${record(0, 4)}}`)],
  [/other than strings/, () => safetensors('{"__metadata__":{"a":{}}}')],
  [/200001 items/, () => gguf(200_001, 0)],
  [/200002 items/, () => gguf(0, 200_002)],
  [/items in all/, () => gguf(0, 2, ...byteList(1), 'x', ...byteList(2 ** 24 - 1))],
  [/larger than 256 MiB/, () => gguf(0, 1, u64(2 ** 28))],
  [
    /nested too deeply/,
    () =>
      gguf(
        0,
        1,
        u64(1),
        'k',
        u32(9),
        ...Array(9)
          .fill([u32(9), u64(1)])
          .flat(),
      ),
  ],
  [/9 dimensions/, () => gguf(1, 0, u64(1), 't', u32(9))],
])('a checkpoint is refused: %s', (cause, write) =>
  expect(openCheckpoint(write())).rejects.toMatchObject(refusal(cause)),
);

test('a safetensors header may begin with white space', async () => {
  const { checkpoint } = await opened(safetensors(` \n{"a":${record(0, 4)},"empty":${record(0, 0, [0])}}`));
  expect(checkpoint.tensors.map(({ name }) => name)).toEqual(['a', 'empty']);
});

test.each([
  [/larger than 100 MB/, () => written('a.json', ['{'], 1e8)],
  [/lists and objects/, () => written('a.json', ['['.repeat(5e6 + 1)])],
  [/nested too deeply/, () => written('a.json', ['// a comment\n', '['.repeat(1e5)])],
])('settings are refused: %s', (cause, write) =>
  expect(async () => readJson(write())).rejects.toMatchObject(refusal(cause)),
);

test.skipIf(process.platform === 'win32')('settings are not read from a named pipe, which would never end', () => {
  execFileSync('mkfifo', [join(folder, 'pipe.json')]);
  expect(() => readJson(join(folder, 'pipe.json'))).toThrow(/not a regular file/);
});

test("settings may hold Python's Infinity and NaN, as Mamba's do", () => {
  const path = written('a.json', ['{"limit": [-Infinity, Infinity], "loss": NaN, "name": "NaN"}']);
  expect(readJson(path)).toEqual({ limit: [-Infinity, Infinity], loss: null, name: 'NaN' });
});
