import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadSamples } from '../../src/data/load';
import { folderMaker, ggufWith, npy, npz } from './support';

const folderWith = folderMaker();
const ALPHABET = 'abcdefghijklmnopqrstuvw';
// BOS is 0, and each letter its place in the alphabet.
const MODEL = ggufWith({
  model: 'gpt2',
  pre: 'gpt-2',
  tokens: ['^', ...ALPHABET],
  merges: [],
  add_bos_token: true,
  bos_token_id: 0,
});
const SPEC = { kind: 'tokens', vocabulary: 24, context: 4, contextIsLimit: false };

function load(request, { name = 'a.txt', content = ALPHABET, ...spec } = {}) {
  const path = join(folderWith({ [name]: content }), name);
  return loadSamples(MODEL, { ...SPEC, ...spec }, { path, purpose: 'evaluation', ...request });
}

function spelled({ count, length, batch }) {
  const letters = Array.from(batch(0, count).input_ids.data, (id) => `^${ALPHABET}`[Number(id)]).join('');
  return letters.match(new RegExp(`.{${length}}`, 'g')).join(' ');
}

test.each([
  [{}, {}, '^abc defg hijk lmno pqrs tuvw'],
  [{ count: 2 }, {}, '^abc defg'],
  [{ purpose: 'calibration', count: 4 }, {}, '^abc defg lmno pqrs'],
  [{ length: 5 }, {}, '^abcd efghi jklmn opqrs', /longer than the model's stated context of 4/],
  [{ count: 3 }, { content: 'abcdefgh' }, '^abc defg', /has 2 windows of 4 tokens, fewer than the 3 asked for/],
  [{}, { content: 'ab' }, '^ab', /has only 3 tokens, so the window is that short/],
  [{}, { name: 'a.npy', content: npy(Int32Array.of(1, 2, 3, 4, 5)) }, 'abcd'],
  [{}, { name: 'a.npz', content: npz({ input_ids: npy(BigInt64Array.of(1n, 2n, 3n, 4n), [2, 2]) }) }, 'ab cd'],
])('windows for %j: %#', async (request, data, windows, warning) => {
  const samples = await load(request, data);
  expect(spelled(samples)).toBe(windows);
  expect(samples.warnings).toEqual(warning ? [expect.stringMatching(warning)] : []);
});

test.each([
  [{ length: 4 }, { content: 'ab' }, /only 3 tokens, less than one window of 4/],
  [{}, { content: '' }, /only 1 token\./],
  [{ length: 5 }, { contextIsLimit: true }, /only 4 positions/],
  [{}, { vocabulary: 20 }, /token id 20, but the model has only 20/],
  [{ length: 1 }, {}, /at least 2/],
  [{ count: 0.5 }, {}, /whole number/],
  [{ path: 'absent.txt' }, {}, /no such file/],
  [{}, { name: 'a.npy', content: npy(new Float32Array(8)) }, /not token ids/],
  [{ length: 3 }, { name: 'a.npy', content: npy(new Int32Array(8), [2, 4]) }, /does not divide/],
])('%j is refused: %#', async (request, data, message) => {
  await expect(load(request, data)).rejects.toThrow(message);
});

test('the fingerprint follows the windows, not the file', async () => {
  const { fingerprint } = await load({ count: 2 });
  expect((await load({ count: 2 }, { content: 'abcdefgww' })).fingerprint).toBe(fingerprint);
  expect((await load({ count: 2 }, { content: 'abcdefw' })).fingerprint).not.toBe(fingerprint);
  expect((await load({ count: 4, length: 2 })).fingerprint).not.toBe(fingerprint);
});
