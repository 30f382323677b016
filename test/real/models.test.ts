import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { realModel } from '../../scripts/real-models.mjs';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { expectLikeTransformers } from '../support/networks';
import { densePerplexity } from '../support/perplexity';

const scratch = scratchFolder();

test('MiniLM equals Transformers', () => {
  const script = join(root, 'test', 'peers', 'encoder_output.py');
  execFileSync(python(), ['-B', script, realModel('minilm'), scratch], { env: PYTHON_ENV });
  return expectLikeTransformers(realModel('minilm'), scratch);
});

describeShared('perplexity on WikiText', () => {
  const path = shared('data', 'text', 'wiki.test.raw');

  test('SmolLM2 is within 0.1% of Transformers', async () => {
    const perplexity = await densePerplexity(realModel('smollm2'), { path, length: 512, count: 16 });
    console.log(`SmolLM2: ${perplexity}`);
    expect(Math.abs(perplexity / 36.002 - 1)).toBeLessThan(0.001);
  });

  // One window, since Gemma needs the BOS token that only the first one has. It is longer than the sliding window.
  test('Gemma 3 270M predicts the text', async () => {
    const perplexity = await densePerplexity(realModel('gemma3'), { path, length: 768, count: 1 });
    console.log(`Gemma 3: ${perplexity}`);
    expect(perplexity).toBeLessThan(15);
  });
});
