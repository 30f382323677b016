// Each folder that we export, loaded by Transformers, gives the output that we computed for the results.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizer';
import { startTransformers } from '../support/consumer';
import { compress, exported, opened, outputOf, TOKENS, workOf, writeLlama } from '../support/exports';
import { nm, unstructured } from '../support/layers';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { OUTPUT_TOLERANCE, relativeError } from '../support/networks';

const transformers = startTransformers();
const scratch = scratchFolder();
const family = (...parts) => join(root, 'test/fixtures/architectures', ...parts);
const llama = writeLlama(join(scratch, 'llama'), { shards: 2 });
/** The fixtures are float16, so their results are rounded when written. */
const ROUNDED_TO_F16 = 1e-2;
const COMPUTED_IN_BF16 = 5e-2;
let exports = 0;

async function expectSameOutput(model, id, work, tolerance = OUTPUT_TOLERANCE) {
  const path = join(scratch, `export-${exports++}`);
  const { copy } = await exported(model, id, work, path);
  const theirs = await transformers('output', path, TOKENS);
  expect(relativeError(theirs, await outputOf(model, work))).toBeLessThan(tolerance);
  if (id !== 'peft') expect(relativeError(theirs, await outputOf(copy))).toBeLessThan(OUTPUT_TOLERANCE);
  return copy;
}

describe('safetensors', () => {
  test('in shards', async () => {
    const model = await opened(llama);
    await expectSameOutput(model, 'safetensors', compress(model, 'sparsegpt', { pattern: nm(2, 4) }));
  });

  test.each([
    'llama-linear-biased',
    'llama-yarn',
    'qwen2',
    'qwen3',
    'gemma3',
    'phi3-long-sliding',
    'gpt2',
    'gpt-neox-sequential',
  ])('from a GGUF file of %s', async (name) => {
    const model = await opened(family(name, 'model.gguf'));
    await expectSameOutput(model, 'safetensors', compress(model, 'wanda'));
  });

  test('from a compressed-tensors folder, of which one block is pruned', async () => {
    const model = await opened(llama);
    const packed = await expectSameOutput(model, 'compressed-tensors', compress(model, 'rtn'));
    await expectSameOutput(
      packed,
      'safetensors',
      compress(packed, 'wanda', {}, ({ block }) => block === 1),
    );
  });
});

test.each([
  'llama',
  'llama-linear-biased',
  'mistral',
  'qwen2',
  'qwen3',
  'gemma3',
  'phi3-short',
  'gpt2',
  'opt',
  'gpt-neox',
  'bert',
])('safetensors-slim of %s', async (name) => {
  const model = await opened(family(name));
  const spec = ({ role }) => ({ pattern: unstructured(role === 'o' && model.architecture !== 'qwen2' ? 0.7 : 0.5) });
  const work = compress(model, 'osscar', spec, ({ role }) => role === 'down' || role === 'o');
  const slim = await expectSameOutput(model, 'safetensors-slim', work, ROUNDED_TO_F16);
  const weights = ({ tensors }) => tensors.reduce((sum, { rows, cols }) => sum + rows * cols, 0);
  expect(weights(slim)).toBeLessThan(weights(model));
});

describe('compressed-tensors', () => {
  test.each([
    ['gptq', { bits: 4, groupSize: 32, options: { activationOrder: true, staticGroups: true } }],
    ['gptq', { bits: 4, options: { symmetric: true } }],
    ['rtn', { bits: 8 }],
    ['rtn', { bits: 8, groupSize: 16, options: { symmetric: true } }],
    ['rtn', { options: { grid: 'q4_0' } }],
    ['wanda,gptq', { bits: 3, groupSize: 32 }],
    ['rtn', ({ block }) => ({ bits: block ? 8 : 4 })],
  ])('%s, case %#', async (methods, spec) => {
    const model = await opened(llama);
    await expectSameOutput(model, 'compressed-tensors', compress(model, methods, spec));
  });

  test('of a BF16 model with some layers left dense', async () => {
    const model = await opened(writeLlama(join(scratch, 'bf16'), { dtype: 'BF16', torch_dtype: 'bfloat16' }));
    const copy = await expectSameOutput(
      model,
      'compressed-tensors',
      compress(model, 'rtn', {}, ({ role }) => role === 'down'),
    );
    const inBf16 = await transformers('output', copy.checkpoint.path, TOKENS, 'auto');
    expect(relativeError(inBf16, await outputOf(copy))).toBeLessThan(COMPUTED_IN_BF16);
  });

  test.each(['qwen3', 'phi3-short', 'opt', 'bert'])('of %s', async (name) => {
    const model = await opened(family(name));
    await expectSameOutput(model, 'compressed-tensors', compress(model, 'rtn'));
  });
});

test.each([
  [llama, OUTPUT_TOLERANCE],
  [family('llama', 'model.gguf'), ROUNDED_TO_F16],
  [family('gpt2'), ROUNDED_TO_F16],
  [family('bert'), ROUNDED_TO_F16],
])('peft with two ranks, case %#', async (path, tolerance) => {
  const model = await opened(path);
  await expectSameOutput(
    model,
    'peft',
    compress(model, 'hassle-free', ({ block }) => ({ rank: 2 + block })),
    tolerance,
  );
});

describeShared('a folder made from stories260K.gguf', () => {
  test('has its output and its tokens', async () => {
    const model = await opened(shared('data/models/stories260K/stories260K.gguf'));
    const { checkpoint } = await expectSameOutput(model, 'safetensors', workOf());
    const text = readFileSync(shared('data/text/tinystories-sample.txt'), 'utf8').slice(0, 5000);
    expect(await transformers('tokenize', checkpoint.path, text)).toEqual([
      ...loadTokenizer(model.checkpoint).encode(text),
    ]);
  });
});
