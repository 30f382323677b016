import { expect, test } from 'vitest';
import { describeShared, shared } from '../support/needs';
import { densePerplexity } from '../support/perplexity';

describeShared('stories260K', () => {
  test('has the dense perplexity that Transformers measures', async () => {
    const model = shared('data', 'models', 'stories260K', 'stories260K.gguf');
    const perplexity = await densePerplexity(model, { path: shared('reference', 'stories-eval.txt'), length: 128 });
    expect(perplexity).toBeCloseTo(4.9492, 3);
  });
});
