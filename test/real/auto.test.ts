// `auto` at 2:4 under the reference protocol. It goes by the clock, so run it alone.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { realModel } from '../../scripts/real-models.mjs';
import { recipeOf, testEngine } from '../support/engine';
import { describeShared, scratchFolder, shared } from '../support/needs';

describeShared('auto at 2:4 in 300 seconds', () => {
  const { ask } = testEngine(join(scratchFolder(), 'cache'));
  const steps = [{ methods: ['auto'], pattern: '2:4', options: { timeBudget: 300 } }];
  const perplexityOf = async (checkpoint, calibration, data) =>
    (await ask('evaluate', { recipe: recipeOf(checkpoint, steps, calibration), data })).compressed.perplexity;

  test('keeps stories260K at a perplexity of 8 or less', async () => {
    const calibration = { path: shared('reference/stories-calibration.txt'), samples: 128, length: 128 };
    const data = { path: shared('reference/stories-eval.txt'), length: 128 };
    const checkpoint = shared('data/models/stories260K/stories260K.gguf');
    expect(await perplexityOf(checkpoint, calibration, data)).toBeLessThanOrEqual(8);
  });

  test('keeps SmolLM2 at 104 or less', async () => {
    const calibration = { path: shared('data/text/c4-sample.txt'), samples: 32, length: 512 };
    const data = { path: shared('data/text/wiki.test.raw'), samples: 16, length: 512 };
    expect(await perplexityOf(realModel('smollm2'), calibration, data)).toBeLessThanOrEqual(104);
  });
});
