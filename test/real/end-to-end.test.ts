// Real checkpoints of other families, through the command line: open, calibrate, prune, export, evaluate.
import { expect, test } from 'vitest';
import { realModel } from '../../scripts/real-models.mjs';
import { commandLine } from '../support/cli';
import { describeShared, scratchFolder, shared } from '../support/needs';

describeShared('pruning half of the weights with SparseGPT', () => {
  const { json } = commandLine(scratchFolder());

  function prunedQuality(model, out, layerCount, windows) {
    expect(json('inspect', model).problems).toEqual([]);
    const { layers } = json('compress', model, '--method', 'sparsegpt', '--samples', 16, '--length', 256, '--out', out);
    expect(layers.map(({ sparsity }) => sparsity)).toEqual(Array(layerCount).fill(0.5));
    const changed = json('diff', model, out).tensors.filter(({ status }) => status !== 'same');
    expect(changed.map(({ name }) => name).sort()).toEqual(layers.map(({ name }) => name).sort());
    const quality = json(
      'eval',
      out,
      '--dense',
      model,
      '--data',
      shared('data', 'text', 'wiki.test.raw'),
      '--length',
      256,
      '--windows',
      windows,
    );
    console.log(out, quality);
    return quality;
  }

  test('Gemma 3 270M still predicts text', () => {
    const { perplexity, dense } = prunedQuality(realModel('gemma3'), 'gemma.gguf', 18 * 7, 1);
    expect(perplexity).toBeGreaterThan(dense.perplexity);
    expect(perplexity).toBeLessThan(10 * dense.perplexity);
  });

  test('MiniLM stays near its dense output', () => {
    const { distance } = prunedQuality(realModel('minilm'), 'minilm', 6 * 6, 4);
    expect(distance).toBeGreaterThan(0);
    expect(distance).toBeLessThan(0.6);
  });
});
