// RA-SpaRC's adapter, and SLiM's fine-tuning.

import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { gramOf, multiply } from '../../src/linalg/dense';
import { addScaledInPlace, dot, scaleInPlace, subtract } from '../../src/linalg/elementwise';
import { zerosLike } from '../../src/linalg/matrix';
import { expandInto } from '../../src/linalg/svd';
import { Adapter } from '../../src/methods/ra-sparc';
import { decompose } from '../../src/methods/sparc';
import { energy } from '../../src/methods/statistics';
import { gaussian, maxDifference, solve } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { chainRuleError, tinyModel, trainingEngine } from '../support/training';
import { writeVariant } from '../support/variants';

const folder = scratchFolder();
const { apply } = trainingEngine(folder);
const fall = ({ layers: [{ curve }] }) => curve.at(-1)[1] / curve[0][1];

function compressed(gradient, allowed) {
  const parts = decompose(gradient, 4 * (12 + 16), { split: 'half', iterations: 5 }, silentMonitor, allowed);
  return { parts, sum: addScaledInPlace(expandInto(zerosLike(gradient), parts.svd), parts.sparse) };
}

describe('ra-sparc', () => {
  const core = gaussian(12, 16, 1);

  it.each([1, 16])('starts as a compressed gradient step with balanced factors, at alpha %i', async (alpha) => {
    const { parts, sum } = compressed(gaussian(12, 16, 2));
    const adapter = Adapter.from({ core }, parts, 8, alpha);
    expect(maxDifference(subtract(core, adapter.weight()).data, scaleInPlace(sum, 1 / 8).data)).toBeLessThan(1e-5);
    const { left, right } = adapter.factors;
    expect([left.cols, adapter.places.length]).toEqual([2, 56]);
    expect(maxDifference(gramOf(left).data, gramOf(right, 'rows').data)).toBeLessThan(1e-5);
    expect(await chainRuleError(adapter)).toBeLessThan(1e-3);
  });

  it('lowers a least-squares loss by about ⟨M, L + S⟩ / γ', () => {
    const [inputs, targets, gamma] = [gaussian(30, 16, 3), gaussian(30, 12, 4), 1e4];
    const residualOf = (weight) => subtract(multiply(inputs, weight, { transposeB: true }), targets);
    const gradient = multiply(residualOf(core), inputs, { transposeA: true });
    const { parts, sum } = compressed(gradient);
    const fallen =
      (energy(residualOf(core)) - energy(residualOf(Adapter.from({ core }, parts, gamma, 16).weight()))) / 2;
    expect(fallen / (dot(gradient, sum) / gamma)).toBeCloseTo(1, 1);
  });

  it("keeps the sparse part inside a pruned layer's mask, even of a zero gradient", () => {
    const { kept } = solve('magnitude', core).mask;
    for (const gradient of [gaussian(12, 16, 2), zerosLike(core)]) {
      expect(compressed(gradient, kept).parts.kept.filter((one, at) => one && !kept[at])).toHaveLength(0);
    }
  });

  it('shortens a first step that would raise the loss', async () => {
    const checkpoint = await writeVariant(tinyModel(), join(folder, 'steep'), (tensors) => {
      const norm = tensors.get('model.layers.1.post_attention_layernorm.weight');
      norm.data = norm.data.map((value) => 100 * value);
      for (const [name, weight] of tensors)
        if (/1.mlp.(gate|up)/.test(name)) weight.data = weight.data.map((value) => value / 100);
    });
    const run = async (gamma) => {
      const options = { iterations: 1, ...gamma };
      const steps = [{ methods: ['magnitude', 'ra-sparc'], layers: ['*.1.mlp.*'], options }];
      return (await apply(steps, { checkpoint })).layers[0];
    };
    const [searched, fixed] = [await run(), await run({ gamma: 16 })];
    expect(searched.notes.gamma).toBeGreaterThan(16);
    expect(searched.curve[0][1]).toBeLessThan(fixed.curve[0][1]);
  });

  it('trains as many parameters as LoRA, which starts from the unchanged model', async () => {
    const run = (adapter) =>
      apply({ methods: ['ra-sparc'], rank: 2, layers: ['*.1.mlp.*'], options: { adapter, iterations: 20 } });
    const [sparc, lora] = [await run('sparc'), await run('lora')];
    for (const { notes } of [...sparc.layers, ...lora.layers]) expect(notes.rank * 40 + notes.sparseEntries).toBe(80);
    expect(sparc.layers[0].curve[0][1]).toBeLessThan(lora.layers[0].curve[0][1]);
    expect(Math.max(fall(sparc), fall(lora))).toBeLessThan(0.9);
  });
});

describe('slim-ft', () => {
  it.each([undefined, 4])('trains the factors alone, with adapterBits %s', async (adapterBits) => {
    const slim = { methods: ['slim'], rank: 3, layers: ['*.1.mlp.*'], options: adapterBits && { adapterBits } };
    const tuning = { methods: ['slim-ft'], layers: slim.layers, options: { iterations: 20 } };
    const [before, after] = [await apply(slim), await apply([slim, tuning])];
    const frozen = ({ results }) => results.map(({ lowRank, ...rest }) => [rest, lowRank.leftGrid?.bits]);
    expect(frozen(after)).toEqual(frozen(before));
    expect(after.layers[0].bitsPerWeight).toBe(before.layers[0].bitsPerWeight);
    expect(fall(after)).toBeLessThan(0.8);
  });
});
