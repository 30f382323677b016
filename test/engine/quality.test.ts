import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TOKEN_INPUT } from '../../src/base/tensor';
import { perplexityOf } from '../../src/engine/evaluate';
import { divergences, logSumExp } from '../../src/linalg/logits';
import { zeros } from '../../src/linalg/matrix';
import { recipeOf, SAMPLE_MODEL, testEngine } from '../support/engine';
import { gaussian, maxDifference, toRows } from '../support/layers';
import { describeShared, scratchFolder, shared } from '../support/needs';

const { ask } = testEngine(join(scratchFolder(), 'cache'));

test('the losses over logits equal plain loops', () => {
  const plainLogSum = (row) => Math.log(row.reduce((sum, x) => sum + Math.exp(x), 0));
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 300 }), fc.constantFrom(0.1, 3, 40), (cols, spread) => {
      const [p, q] = [gaussian(3, cols, cols, spread), gaussian(3, cols, -cols, spread)];
      expect(maxDifference(logSumExp(p), toRows(p).map(plainLogSum))).toBeLessThan(2e-6);
      const plain = toRows(p).map((row, i) => {
        const other = toRows(q)[i];
        const [own, theirs] = [plainLogSum(row), plainLogSum(other)];
        return row.reduce((sum, x, j) => sum + Math.exp(x - own) * (x - own - other[j] + theirs), 0);
      });
      expect(maxDifference(divergences(p, q), plain)).toBeLessThan(1e-5 * (1 + spread));
    }),
  );
});

test('constant logits have the vocabulary size as their perplexity, over L − 1 predictions a window', async () => {
  const samples = { count: 2, length: 7, batch: () => ({ [TOKEN_INPUT]: { data: new BigInt64Array(14).fill(3n) } }) };
  async function* logits() {
    for (const rows of [5, 9]) yield zeros(rows, 37);
  }
  const { perplexity, tokens } = await perplexityOf(logits(), samples);
  expect(perplexity).toBeCloseTo(37, 4);
  expect(tokens).toBe(12);
});

test('the quick sensitivity is the error of compressing that layer alone', async () => {
  const few = { samples: 4, length: 128 };
  const report = await ask('sensitivity', { recipe: recipeOf(SAMPLE_MODEL, [], few) });
  const { name, sensitivity } = report.layers.at(-1);
  const { layers } = await ask('apply', {
    recipe: recipeOf(SAMPLE_MODEL, [{ methods: ['wanda'], layers: [name] }], few),
  });
  expect(report).toMatchObject({ measure: 'error', setting: 'wanda 50%' });
  expect(sensitivity).toBe(layers[0].error);
});

test('the thorough sensitivity is zero when nothing is removed, and grows with the sparsity', async () => {
  const recipe = recipeOf(SAMPLE_MODEL, [], { samples: 4, length: 128 });
  const at = async (sparsity) =>
    (await ask('sensitivity', { recipe, thorough: true, step: { sparsity, layers: ['*down_proj'] } })).layers.map(
      (layer) => layer.sensitivity,
    );
  const [none, some, most] = [await at(0), await at(0.5), await at(0.9)];
  expect(Math.max(...none)).toBeLessThan(1e-7);
  expect(Math.min(...some)).toBeGreaterThan(1e-5);
  for (const [index, value] of most.entries()) expect(value).toBeGreaterThan(some[index]);
});

describeShared("stories260K against the authors' code", () => {
  const model = shared('data', 'models', 'stories260K', 'stories260K.gguf');
  const calibration = { path: shared('reference', 'stories-calibration.txt'), samples: 128, length: 128 };
  const data = { path: shared('reference', 'stories-eval.txt'), length: 128 };

  test('the dynamic programme meets the budget, and beats uniform sparsity', async () => {
    const step = { methods: ['sparsegpt'], sparsity: 0.6 };
    const [uniform, dp] = [step, { ...step, allocate: 'dp' }].map((one) => recipeOf(model, [one], calibration));
    const sizes = new Map(
      (await ask('inspect', { path: model })).tensors.map(({ name, rows, cols }) => [name, rows * cols]),
    );
    const { layers } = await ask('apply', { recipe: dp });
    const total = (share) => layers.reduce((sum, layer) => sum + sizes.get(layer.name) * share(layer), 0);
    expect(total(({ sparsity }) => sparsity) / total(() => 1)).toBeCloseTo(0.6, 2);
    const perplexityOf = async (recipe) => (await ask('evaluate', { recipe, data })).compressed.perplexity;
    expect(await perplexityOf(dp)).toBeLessThan(await perplexityOf(uniform));
  });

  test.each([
    [{ methods: ['wanda'], sparsity: 0.5 }, 21.65],
    [{ methods: ['wanda'], pattern: '2:4' }, 75.4],
    [{ methods: ['sparsegpt'], sparsity: 0.5 }, 21.31],
    [{ methods: ['sparsegpt'], pattern: '2:4' }, 35.13],
  ])('%j is no more than a twentieth above %f', async (step, reference) => {
    const { dense, compressed } = await ask('evaluate', { recipe: recipeOf(model, [step], calibration), data });
    expect(Math.abs(dense.perplexity / 4.9492 - 1)).toBeLessThan(1e-3);
    expect(compressed.perplexity).toBeLessThan(1.05 * reference);
    expect(compressed.perplexity).toBeGreaterThan(dense.perplexity);
  });
});
