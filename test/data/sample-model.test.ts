import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizer';
import transformers from '../fixtures/sample-model.json';
import { root } from '../support/needs';
import { densePerplexity } from '../support/perplexity';
import { modelIn } from './support';

const MODEL = join(root, 'media', 'sample-model');
const RELATIVE_TOLERANCE = 1e-4;

test.each(Object.entries(transformers))("the perplexity on %s is Transformers'", async (name, expected) => {
  const path = join(root, 'media', name);
  expect(loadTokenizer(modelIn(MODEL)).encode(readFileSync(path, 'utf8'))).toHaveLength(expected.tokens);
  expect(Math.abs((await densePerplexity(MODEL, { path })) / expected.perplexity - 1)).toBeLessThan(RELATIVE_TOLERANCE);
});

test('the sample model takes at most 3 MB', () => {
  const bytes = readdirSync(MODEL).reduce((sum, name) => sum + statSync(join(MODEL, name)).size, 0);
  expect(bytes).toBeLessThanOrEqual(3_000_000);
});
