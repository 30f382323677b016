// Files that llama.cpp's own converter made, taken to a BF16 folder and back.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { realModel } from '../../scripts/real-models.mjs';
import { startLlamaCpp } from '../support/consumer';
import { exported, opened, workOf } from '../support/exports';
import { describeShared, scratchFolder, shared } from '../support/needs';

/** Rounding to BF16, and llama.cpp's rounding of the activations that meet quantized weights. */
const PERPLEXITY_TOLERANCE = 0.02;

describeShared('real GGUF models', () => {
  const llamaCpp = startLlamaCpp();
  const scratch = scratchFolder();

  test.each(['smollm2', 'gemma3'])('%s keeps its settings, tokens and perplexity in llama.cpp', async (id) => {
    const [source, path] = [realModel(id), join(scratch, `${id}.gguf`)];
    const model = await opened(source);
    const folder = await exported(model, 'safetensors', workOf(), join(scratch, id));
    const back = await exported(folder.copy, 'gguf', workOf(), path);
    expect([...folder.warnings, ...back.warnings]).toEqual([]);
    expect(folder.copy.checkpoint.config.torch_dtype).toBe('bfloat16');
    const kept = new RegExp(
      `^(${model.architecture}\\.|tokenizer\\.(chat_template|ggml\\.(model|pre|[be]os_token_id)$))`,
    );
    for (const [key, value] of Object.entries(model.checkpoint.config).filter(([name]) => kept.test(name))) {
      expect(back.copy.checkpoint.config[key], key).toBe(value);
    }

    const text = `${readFileSync(shared('data/text/c4-sample.txt'), 'utf8').slice(0, 30_000)}\n\n    if (x)  日本 12345`;
    const tokens = await llamaCpp('tokenize', source, text);
    expect(await llamaCpp('tokenize', path, text)).toEqual(tokens);
    const perplexityOf = (file) => llamaCpp('perplexity', file, tokens.slice(0, 128), 128);
    expect(Math.abs((await perplexityOf(path)) / (await perplexityOf(source)) - 1)).toBeLessThan(PERPLEXITY_TOLERANCE);
  });
});
