// The real models' tokenizers on the built-in text, which has prose, code and several scripts.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { realModel } from '../../scripts/real-models.mjs';
import { loadTokenizer } from '../../src/data/tokenizer';
import { tokenizerFromGguf } from '../../src/data/tokenizers/gguf';
import { openCheckpoint } from '../../src/formats/open';
import { folderMaker } from '../data/support';
import { describeShared, root, shared } from '../support/needs';

const folderWith = folderMaker();
const TEXT = join(root, 'media', 'calibration.txt');

function pythonIds(folder) {
  const script = join(__dirname, 'token_ids.py');
  return JSON.parse(execFileSync(python(), ['-B', script, folder, TEXT], { env: PYTHON_ENV, encoding: 'utf8' }));
}

async function ours(id, text = TEXT) {
  const checkpoint = await openCheckpoint(realModel(id));
  const ids = [...loadTokenizer(checkpoint).encode(readFileSync(text, 'utf8'))];
  checkpoint.close();
  return { ids, config: checkpoint.config };
}

test('SmolLM2 equals Tokenizers, and the built-in text fills 32 windows of 512', async () => {
  const { ids, config } = await ours('smollm2');
  expect(ids).toEqual(pythonIds(folderWith({ 'tokenizer.json': tokenizerFromGguf(config).json })).tokenizers);
  expect(ids.length).toBeGreaterThanOrEqual(32 * 512);
});

test('Gemma 3 equals Tokenizers and SentencePiece', async () => {
  const { ids, config } = await ours('gemma3');
  const [tokens, scores, types] = ['tokens', 'scores', 'token_type'].map((key) => config[`tokenizer.ggml.${key}`]);
  const pieces = tokens.map((token, id) => [token, scores[id], types[id]]);
  const theirs = pythonIds(folderWith({ 'tokenizer.json': tokenizerFromGguf(config).json, 'pieces.json': pieces }));
  expect(ids).toEqual(theirs.tokenizers);
  expect(ids.slice(1)).toEqual(theirs.sentencepiece);
});

test('MiniLM equals Tokenizers, but for the closing [SEP]', async () => {
  expect((await ours('minilm')).ids).toEqual(pythonIds(realModel('minilm')).tokenizers.slice(0, -1));
});

describeShared('SmolLM2 on the reference texts', () => {
  test.each(['wiki.test.raw', 'c4-sample.txt'])('%s', async (name) => {
    const { ids } = await ours('smollm2', shared('data', 'text', name));
    const reference = JSON.parse(readFileSync(shared('reference', 'tokens.json'), 'utf8'))[name];
    expect({ tokens: ids.length, first: ids.slice(0, 1024) }).toEqual(reference);
  });
});
