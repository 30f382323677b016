import { describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random';
import { blockError, MaskedAdapter, meanSparsityAt, ranksByError, resized } from '../../src/methods/losa-rounds';
import { noFactors } from '../../src/methods/low-rank';
import { gaussian, matrix, maxDifference, solve } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { chainRuleError, trainingEngine } from '../support/training';

const { apply } = trainingEngine(scratchFolder());

describe('losa', () => {
  const pruned = solve('magnitude', gaussian(6, 8, 1));
  const factors = { left: gaussian(6, 2, 2), right: gaussian(2, 8, 3) };

  it('raises the sparsity on a cubic', () => {
    const sparsities = [1, 2, 3, 4, 5].map((round) => meanSparsityAt(0.7, round, 5));
    expect(maxDifference(sparsities, [0.3416, 0.5488, 0.6552, 0.6944, 0.7])).toBeLessThan(1e-12);
  });

  it.each([
    [[1, 2, 3, 6], 6, [2, 4, 6, 12]],
    [[1, 1, 1, 97], 6, [2, 2, 2, 16]],
    [[0, 0], 6, [6, 6]],
    [[5, 7], 3, [2, 4]],
    [[0, 1, 2], 2, [1, 1, 4]],
  ])('gives the errors %j, at a mean of %i, the ranks %j', (errors, mean, ranks) => {
    expect(ranksByError(errors, mean, 16)).toEqual(ranks);
  });

  it("averages a block's error over the channels that have an output", () => {
    expect(blockError(matrix([[2, 10, 0]]), matrix([[1, 10, 5]]))).toBe(0.125);
  });

  it('merges into weights that are zero off the mask, and has the gradients of its factors', async () => {
    const adapter = new MaskedAdapter(pruned, noFactors(pruned.core), factors);
    expect(Uint8Array.from(adapter.weight().data, (value) => value !== 0)).toEqual(pruned.mask.kept);
    expect(maxDifference(adapter.weight().data, pruned.core.data)).toBeGreaterThan(1);
    expect(await chainRuleError(adapter)).toBeLessThan(1e-3);
  });

  it('changes no weight by taking the adapter out again and growing it, and shrinks to the leading factors', () => {
    const grown = resized(factors, 5, new Random(1));
    expect(grown.right.data).not.toContain(0);
    expect(maxDifference(new MaskedAdapter(pruned, factors, grown).weight().data, pruned.core.data)).toBeLessThan(1e-5);
    expect(resized(grown, 2, new Random(2))).toEqual(factors);
  });

  it('gives blocks their own sparsity and rank, and ends nearer to the dense model than its pruner', async () => {
    const options = { rounds: 2, iterations: 30 };
    const { layers } = await apply({ methods: ['losa'], sparsity: 0.6, options });
    const downs = layers.filter(({ name }) => name.includes('down'));
    expect(downs.map(({ sparsity }) => sparsity.toFixed(2)).sort()).toEqual(['0.58', '0.62']);
    expect(downs[0].notes.rank + downs[1].notes.rank).toBe(2 * 7);
    expect(layers[0].parts).toEqual(['mask']);
    const start = await apply({ methods: ['sparsegpt', 'distill'], sparsity: 0.6, options: { iterations: 1 } });
    expect(layers[0].curve.at(-1)[1]).toBeLessThan(start.layers[0].curve[0][1] / 2);
  });

  it('mixes the N of N:M only when asked', async () => {
    const options = { rounds: 1, iterations: 1, sparsities: 'mixed' };
    const { layers } = await apply({ methods: ['losa'], pattern: '4:8', layers: ['*down*'], options });
    expect(layers.map(({ structure }) => structure).sort()).toEqual(['3:8', '5:8']);
  });
});
