import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizer';
import { libraryTokenizer } from '../../src/data/tokenizers/library';
import { readSentencePiece } from '../../src/data/tokenizers/sentencepiece';
import { openCheckpoint } from '../../src/formats/open';
import expected from '../fixtures/data/expected.json';
import { describeShared, root, shared } from '../support/needs';
import { fixture, folderMaker, ggufWith, modelIn } from './support';

const folderWith = folderMaker();
const read = (path) => readFileSync(path, 'utf8');
const fromFixtures = (names, others = {}) =>
  loadTokenizer(
    modelIn(
      folderWith({
        ...Object.fromEntries(names.split(' ').map((name) => [name, readFileSync(fixture(name))])),
        ...others,
      }),
    ),
  );
const encodeProbes = (tokenizer) => expected.probes.map((probe) => [...tokenizer.encode(probe)]);

test.each(Object.keys(expected.ids))('%s gives the ids that Python gives', (names) => {
  expect(encodeProbes(fromFixtures(names))).toEqual(expected.ids[names]);
});

test("GGUF's spelling of WordPiece gives BERT's ids", () => {
  const spelled = (token) => (token.startsWith('[') && token.length > 1 ? token : `▁${token}`.replace('▁##', ''));
  const tokens = read(fixture('vocab.txt')).trimEnd().split('\n').map(spelled);
  expect(encodeProbes(loadTokenizer(ggufWith({ model: 'bert', tokens })))).toEqual(expected.ids['vocab.txt']);
});

test('a long text gets the ids that it would get in one piece, and a limit only cuts them short', () => {
  const text = read(join(root, 'media', 'calibration.txt'));
  const whole = libraryTokenizer(readSentencePiece(fixture('tokenizer.model')).json);
  whole.pre_tokenizer = null;
  const { ids } = whole.encode(text);
  const tokenizer = fromFixtures('tokenizer.model');
  expect([...tokenizer.encode(text)]).toEqual(ids);
  expect([...tokenizer.encode(text, 12_000)]).toEqual(ids.slice(0, 12_000));
  expect(tokenizer.decode(ids.slice(1))).toBe(text);
});

test('tokenizer_config.json switches BOS on and off', () => {
  const settings = (values) => ({ 'tokenizer_config.json': values });
  expect(fromFixtures('tokenizer.model', settings({ add_bos_token: false })).encode('')).toHaveLength(0);
  const added = {
    add_bos_token: true,
    bos_token: { content: '<s>' },
    added_tokens_decoder: { 400: { content: '<s>' } },
  };
  expect([...fromFixtures('vocab.json merges.txt', settings(added)).encode('')]).toEqual([400]);
});

describe('the pre-tokenizers of GGUF', () => {
  const TEXT = "IT'S iPhone 12345.\n";
  // Every substring is a token, so each word ends as one token.
  const spelled = [...TEXT.replaceAll(' ', 'Ġ').replace('\n', 'Ċ')];
  const tokens = [
    ...new Set(
      spelled.flatMap((_, start) => spelled.slice(start).map((__, n) => spelled.slice(start, start + n + 1).join(''))),
    ),
  ];
  const merges = tokens.flatMap((token) =>
    [...token].slice(1).map((_, cut) => `${token.slice(0, cut + 1)} ${token.slice(cut + 1)}`),
  );
  const withRule = (pre) => loadTokenizer(ggufWith({ model: 'gpt2', pre, tokens, merges }));

  test.each([
    ['gpt-2', "IT|'|S| iPhone| 12345|.|\n"],
    ['smollm', "IT|'|S| iPhone| |1|2|3|4|5|.|\n"],
    ['llama-bpe', "IT|'S| iPhone| |123|45|.\n"],
    ['qwen2', "IT|'S| iPhone| |1|2|3|4|5|.\n"],
    ['tekken', "IT|'S| i|Phone| |1|2|3|4|5|.\n"],
    ['gpt-4o', "IT'S| i|Phone| |123|45|.\n"],
  ])('%s', (pre, words) => {
    const tokenizer = withRule(pre);
    expect(Array.from(tokenizer.encode(TEXT), (id) => tokenizer.decode([id])).join('|')).toBe(words);
    expect(tokenizer.warnings).toEqual([]);
  });

  test('an unknown one gives a warning', () => {
    expect(withRule('novel').warnings).toEqual([expect.stringContaining('"novel" is unknown')]);
  });
});

test.each([
  [() => modelIn(folderWith({})), /has no tokenizer/],
  [() => modelIn(folderWith({ 'tokenizer.json': { model: {} } })), /damaged or of an unknown kind/],
  [() => modelIn(folderWith({ 'tokenizer.model': 'version https://git-lfs' })), /not a SentencePiece/],
  [() => ggufWith({}), /holds no tokenizer/],
  [() => ggufWith({ model: 'rwkv' }), /"rwkv" is not supported/],
  [() => ggufWith({ model: 'llama', tokens: ['a'] }), /scores is not a list/],
])('an unusable tokenizer is refused: %#', (checkpoint, message) => {
  expect(() => loadTokenizer(checkpoint())).toThrow(message);
});

describeShared('real tokenizers', () => {
  test.each(['stories-eval.txt', 'stories-calibration.txt'])(
    'stories260K reads %s as the reference does',
    async (name) => {
      const checkpoint = await openCheckpoint(shared('data/models/stories260K/stories260K.gguf'));
      const ids = loadTokenizer(checkpoint).encode(read(shared('reference', name)));
      checkpoint.close();
      const reference = JSON.parse(read(shared('reference', 'tokens.json')))[name];
      expect({ tokens: ids.length, first: [...ids.subarray(0, 1024)] }).toEqual(reference);
    },
  );

  test("GPT-2 passes llama.cpp's cases, from GGUF and from tokenizer.json", async () => {
    const path = shared('data/formats/gguf/ggml-vocab-gpt-2.gguf');
    const texts = read(`${path}.inp`).split('\n__ggml_vocab_test__\n').slice(0, -1);
    const ids = read(`${path}.out`)
      .split('\n')
      .slice(0, -1)
      .map((line) => line.match(/\d+/g)?.map(Number) ?? []);
    const gguf = await openCheckpoint(path);
    for (const checkpoint of [gguf, modelIn(shared('data/formats/tokenizers/gpt2'))])
      expect(texts.map((text) => [...loadTokenizer(checkpoint).encode(text)])).toEqual(ids);
    gguf.close();
  });
});
