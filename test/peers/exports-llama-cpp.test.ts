// Each GGUF file that we export, loaded by llama.cpp, gives our output and our tokens.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizer';
import { tokenizerFromGguf } from '../../src/data/tokenizers/gguf';
import { exporterFor } from '../../src/engine/export/table';
import { startLlamaCpp } from '../support/consumer';
import { compress, exported, opened, outputOf, readJson, TOKENS, workOf, writeLlama } from '../support/exports';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { relativeError } from '../support/networks';

const llamaCpp = startLlamaCpp();
const scratch = scratchFolder();
const at = (name) => join(scratch, name);
const family = (name) => join(root, 'test/fixtures/architectures', name);

/** llama.cpp rounds activations to the weights' precision, and reads GELU from a float16 table. */
const TOLERANCES = { gguf: 2e-3, 'gguf-f16': 1e-2, quantized: 6e-2 };

async function expectSameOutput(model, id, work, name) {
  const { copy } = await exported(model, id, work, at(`${name}.gguf`));
  const theirs = await llamaCpp('output', at(`${name}.gguf`), TOKENS);
  const tolerance = TOLERANCES[id] ?? TOLERANCES.quantized;
  expect(relativeError(theirs, await outputOf(copy))).toBeLessThan(tolerance);
  expect(relativeError(theirs, await outputOf(model, work))).toBeLessThan(tolerance);
  return copy;
}

test.each([
  'llama',
  'llama-linear-biased',
  'llama-llama3-tied',
  'llama-yarn',
  'mistral',
  'qwen2',
  'qwen3',
  'gemma3',
  'gpt2',
  'gpt-neox',
  'gpt-neox-sequential',
])('a pruned %s folder as F16', async (name) => {
  const model = await opened(family(name));
  await expectSameOutput(model, 'gguf-f16', compress(model, 'wanda'), name);
});

// llama.cpp chooses between Phi-3's two sets of factors by the size of its context, which is at least 256.
test.each([8, 256])('a pruned Phi-3 that was first trained for %i tokens', async (original) => {
  const folder = at(`phi3-${original}`);
  cpSync(family('phi3-short'), folder, { recursive: true });
  const config = {
    ...readJson(folder, 'short-config.json'),
    original_max_position_embeddings: original,
    max_position_embeddings: 1024,
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  const model = await opened(folder);
  await expectSameOutput(model, 'gguf-f16', compress(model, 'wanda'), `phi3-${original}`);
});

test('a float32 folder in its own types', async () => {
  const model = await opened(writeLlama(at('float')));
  await expectSameOutput(model, 'gguf', compress(model, 'sparsegpt'), 'float');
});

test.each(['q8_0', 'q4_0', 'q4_1'])('GPTQ on the grid of %s, and then pruned', async (type) => {
  const model = await opened(writeLlama(at(type)));
  const work = compress(model, 'gptq', exporterFor(model, `gguf-${type}`).gridDefaults);
  const copy = await expectSameOutput(model, `gguf-${type}`, work, type);
  const pruned = compress(copy, 'magnitude');
  await exported(copy, undefined, pruned, at(`${type}-pruned.gguf`));
  const theirs = await llamaCpp('output', at(`${type}-pruned.gguf`), TOKENS);
  expect(relativeError(theirs, await outputOf(copy, pruned))).toBeLessThan(TOLERANCES.quantized);
});

describeShared('tokenizers', () => {
  async function expectSameTokens(folder) {
    const text = `${readFileSync(shared('data/text/wiki.test.raw'), 'utf8').slice(0, 20_000)} 日本 I'LL 1234567`;
    const model = await opened(folder);
    const { warnings } = await exported(model, 'gguf-q8_0', workOf(), `${folder}.gguf`);
    expect(warnings.filter((warning) => warning.includes('token'))).toEqual([]);
    const plain = text.replaceAll('<unk>', 'unknown');
    expect(await llamaCpp('tokenize', `${folder}.gguf`, plain)).toEqual([
      ...loadTokenizer(model.checkpoint).encode(plain),
    ]);
  }

  test('SentencePiece', async () => {
    await exported(
      await opened(shared('data/models/stories260K/stories260K.gguf')),
      'safetensors',
      workOf(),
      at('stories'),
    );
    await expectSameTokens(at('stories'));
  });

  test.each(['gpt-2', 'smollm', 'llama-bpe', 'qwen2'])('byte-level BPE that cuts words as %s', async (rule) => {
    const { config } = (await opened(shared('data/formats/gguf/ggml-vocab-gpt-2.gguf'))).checkpoint;
    const folder = writeLlama(at(`bpe-${rule}`), { vocab_size: 50_304, hidden_size: 32, eos_token_id: 50_256 });
    writeFileSync(
      join(folder, 'tokenizer.json'),
      JSON.stringify(tokenizerFromGguf({ ...config, 'tokenizer.ggml.pre': rule }).json),
    );
    await expectSameTokens(folder);
    expect((await opened(`${folder}.gguf`)).checkpoint.config['tokenizer.ggml.pre']).toBe(rule);
  });
});
