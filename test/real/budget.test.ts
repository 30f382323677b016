// The dynamic programme against uniform sparsity on SmolLM2-135M, with the dense model's statistics.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { realModel } from '../../scripts/real-models.mjs';
import { recipeOf, testEngine } from '../support/engine';
import { describeShared, scratchFolder, shared } from '../support/needs';

describeShared('SmolLM2 at 60%', () => {
  const { ask } = testEngine(join(scratchFolder(), 'cache'));

  test('has a lower perplexity with dp than with uniform', async () => {
    const checkpoint = realModel('smollm2');
    const calibration = { path: shared('data/text/c4-sample.txt'), samples: 32, length: 512 };
    const data = { path: shared('data/text/wiki.test.raw'), samples: 16, length: 512 };
    const step = { methods: ['sparsegpt'], sparsity: 0.6, inputs: 'dense' };
    const perplexities = {};
    for (const allocate of ['dp', 'uniform']) {
      const recipe = recipeOf(checkpoint, [{ ...step, allocate }], calibration);
      perplexities[allocate] = (await ask('evaluate', { recipe, data })).compressed.perplexity;
    }
    expect(perplexities.dp).toBeLessThan(perplexities.uniform);
  });
});
