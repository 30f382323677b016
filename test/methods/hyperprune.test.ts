import { beforeAll, describe, expect, it } from 'vitest';
import { Random } from '../../src/base/random';
import { range } from '../../src/base/range';
import { setThreads } from '../../src/linalg/addon';
import { columnSquares, dot, maskInPlace, subtract } from '../../src/linalg/elementwise';
import { countDifferent } from '../../src/linalg/masked';
import { copyOf, zeros, zerosLike } from '../../src/linalg/matrix';
import { NO_NOISE } from '../../src/linalg/noise';
import { allPatterns, softenPatterns } from '../../src/linalg/patterns';
import { Hypernetwork } from '../../src/methods/hypernetwork';
import { LayerGroups } from '../../src/methods/hyperprune-groups';
import { blockLoss, Chooser, continualLoss, imitationLoss, outlierEnergy } from '../../src/methods/hyperprune-loss';
import { hyperpruneOptions } from '../../src/methods/hyperprune-options';
import { adamW } from '../../src/methods/training/optimizers';
import { correlatedInputs, gaussian, matrix, maxDifference, nm, toRows } from '../support/layers';
import { flip, sum } from '../support/plain';
import { groupsOf } from './masks-plain';
import { trainToy } from './masks-toy';

const patterns = allPatterns(nm(2, 4));
const SHAPE = { features: 8, width: 8, patterns: 6, blockEmbedding: 3, roleEmbedding: 2, blocks: 2, roles: 2 };
/** Short enough to cross no kink of a ReLU. */
const STEP = 5e-4;
const QUICK = { iterations: 20, priorSteps: 20, priorGroups: 128 };

const chooserWith = (options = {}) =>
  new Chooser(Hypernetwork.random(SHAPE, 1), patterns, hyperpruneOptions.parse(options));

function layerOf(weight, facts = {}) {
  const energies = columnSquares(correlatedInputs(20, weight.cols, 1)).map((energy) => energy / 20);
  return new LayerGroups({ weight, energies, block: 1, role: 1, ...facts }, 4, true);
}

const allGroups = (layer) => layer.ofRows(range(layer.facts.weight.rows)).next().value;
const anyPrior = (count) => Uint8Array.from(range(count).flatMap((group) => groupsOf(patterns.data, 4)[group % 6]));

/** A block's loss, with L_rec = `pull` · ‖Ŵ − W‖². */
function lossOfBlock(chooser, layers, sums, { seed = 3, pull = 1 } = {}) {
  const dense = layers.map(({ facts }) => facts.weight);
  const masked = dense.map(copyOf);
  const reconstruct = async () => {
    const errors = masked.map((weight, at) => subtract(weight, dense[at]));
    const gradients = errors.map((error) => ({ ...error, data: error.data.map((value) => 2 * pull * value) }));
    return { loss: pull * sum(errors.map((error) => dot(error, error))), gradients };
  };
  return blockLoss(
    chooser,
    { layers, masked, denseEnergy: outlierEnergy(layers, dense), index: 0, seed, reconstruct },
    sums,
  );
}

/** Checks each parameter's gradient along itself and along a random direction. */
async function expectGradients(network, lossOf) {
  const sums = network.zeroed();
  await lossOf(sums);
  for (const [at, { data }] of network.parameters().entries()) {
    const gradient = sums.parameters()[at].data;
    const [start, size] = [data.slice(), Math.hypot(...gradient)];
    for (const along of [gradient.map((slope) => slope / (size || 1)), gaussian(1, data.length, at, 0.3).data]) {
      const moved = (by) => {
        data.set(start.map((value, j) => value + by * along[j]));
        return lossOf(network.zeroed());
      };
      const slope = ((await moved(STEP)) - (await moved(-STEP))) / (2 * STEP);
      data.set(start);
      expect(Math.abs(slope - sum(gradient.map((g, j) => g * along[j]))), `parameter ${at}`).toBeLessThan(
        0.02 * size + 1e-4,
      );
    }
  }
}

beforeAll(() => setThreads(1));

describe('the shared network', () => {
  it('gives equal groups equal logits, wherever they are, and tells blocks and roles apart', () => {
    const { network } = chooserWith();
    const rows = [
      [1, -2, 3, 0.5],
      [0, 1, 1, 4],
      [1, -2, 3, 0.5],
    ];
    const logits = (weight, facts) => flip(toRows(network.logits(allGroups(layerOf(matrix(weight), facts)))));
    const [first, second, third] = logits(rows);
    expect(maxDifference(first, third)).toBeLessThan(1e-6);
    expect(maxDifference(first, logits([...rows, ...rows, ...rows])[6])).toBeLessThan(1e-6);
    for (const other of [second, logits(rows, { block: 0 })[0], logits(rows, { role: 0 })[0]]) {
      expect(maxDifference(first, other)).toBeGreaterThan(1e-3);
    }
    expect(sum(network.parameters().map(({ data }) => data.length))).toBe(2 * 72 + 54 + 8 * 5 + 2 * 3 + 2 * 2);
  });

  it('with its last layer zeroed returns the prior, and draws it e² times as often as another pattern', () => {
    const chooser = chooserWith();
    chooser.network.linears[2].weight.data.fill(0);
    const prior = anyPrior(2000);
    const logits = chooser.logits(allGroups(layerOf(gaussian(1000, 8, 1), { prior })), 0);
    expect(chooser.hardMask(logits)).toEqual(prior);
    const same = range(10).flatMap((key) => {
      const drawn = groupsOf(chooser.hardMask(softenPatterns(logits, { law: 'gumbel', key }, 0.5)), 4);
      return drawn.map((kept, group) => kept.every((bit, j) => bit === prior[4 * group + j]));
    });
    expect(Math.abs(sum(same) / same.length - 0.5964)).toBeLessThan(0.012);
  });

  it('with the cosine prior, favours a pattern by its overlap, and less in later steps', () => {
    const chooser = chooserWith({ priorKind: 'cosine', priorDecay: Math.LN2 });
    chooser.network.linears[2].weight.data.fill(0);
    const groups = allGroups(layerOf(gaussian(1, 4, 1), { prior: anyPrior(1) }));
    expect([...chooser.logits(groups, 1).data]).toEqual([1, 0.5, 0.5, 0.5, 0.5, 0]);
  });

  it('makes soft masks between 0 and 1 that sum to N', () => {
    const chooser = chooserWith();
    const soft = chooser.softMask(softenPatterns(gaussian(6, 200, 1, 3), { law: 'gumbel', key: 1 }, 0.5));
    expect(soft.data.every((value) => value >= 0 && value <= 1 + 1e-6)).toBe(true);
    expect(maxDifference(toRows(soft).map(sum), Array(200).fill(2))).toBeLessThan(1e-5);
    const even = chooser.softMask(softenPatterns(zeros(6, 1), NO_NOISE, 0.5));
    expect(maxDifference(even.data, [0.5, 0.5, 0.5, 0.5])).toBeLessThan(1e-6);
  });
});

describe('the losses', () => {
  it("R_out is the energy of the kept products, and is largest at Wanda's pattern", () => {
    const weight = matrix([[3, -1, 0.9, 0.5]]);
    const x = toRows(correlatedInputs(20, 4, 1));
    const layer = layerOf(weight);
    const sets = groupsOf(patterns.data, 4);
    const energies = sets.map((kept) => outlierEnergy([layer], [maskInPlace(copyOf(weight), Uint8Array.from(kept))]));
    const plain = sets.map(
      (kept) => sum(x.flatMap((token) => token.map((input, j) => (weight.data[j] * kept[j] * input) ** 2))) / 20,
    );
    expect(maxDifference(energies, plain)).toBeLessThan(1e-4);
    const wanda = flip(x).map((column, j) => Math.abs(weight.data[j]) * Math.hypot(...column));
    const top = wanda.map((score) => Number(wanda.filter((other) => other > score).length < 2));
    expect(sets[energies.indexOf(Math.max(...energies))]).toEqual(top);
  });

  it('training on R_out alone raises it', async () => {
    const chooser = chooserWith({ outlierReward: 1 });
    const layer = layerOf(gaussian(32, 16, 2));
    const kept = () => {
      const mask = chooser.hardMask(chooser.logits(allGroups(layer), 0));
      return outlierEnergy([layer], [maskInPlace(copyOf(layer.facts.weight), mask)]);
    };
    const before = kept();
    const optimizer = adamW(chooser.network.parameters());
    for (const index of range(100)) {
      const sums = chooser.network.zeroed();
      await lossOfBlock(chooser, [layer], sums, { seed: index, pull: 0 });
      optimizer.step(sums.parameters(), { index, rate: 0.02 });
    }
    expect(kept()).toBeGreaterThan(1.3 * before);
  });

  it('R_cont is exactly zero until the network moves, and a large λ2 holds the logits of earlier blocks', async () => {
    const driftUnder = async (factor) => {
      const chooser = chooserWith();
      const { network } = chooser;
      const groups = layerOf(gaussian(8, 8, 1), { block: 0 }).sample(50, new Random(1));
      const memory = [{ groups, logits: network.logits(groups) }];
      const untouched = network.zeroed();
      expect(continualLoss(network, memory, 1, untouched)).toBe(0);
      expect(untouched.parameters().every(({ data }) => data.every((slope) => slope === 0))).toBe(true);
      const optimizer = adamW(network.parameters(1));
      for (const index of range(40)) {
        const sums = network.zeroed();
        await lossOfBlock(chooser, [layerOf(gaussian(8, 8, 2))], sums, { seed: index });
        continualLoss(network, memory, factor, sums);
        optimizer.step(sums.parameters(1), { index, rate: 0.01 });
      }
      return continualLoss(network, memory, 1, untouched);
    };
    const held = await driftUnder(1000);
    expect(held).toBeGreaterThan(0);
    expect(held).toBeLessThan((await driftUnder(0)) / 10);
  });

  it("a block's loss has the gradients of finite differences, for the network and both embeddings", async () => {
    const chooser = chooserWith({ rows: 2, outlierReward: 3 });
    const layers = [layerOf(gaussian(3, 8, 1), { prior: anyPrior(6), role: 0 }), layerOf(gaussian(3, 4, 2))];
    const earlier = layerOf(gaussian(2, 4, 3), { block: 0 }).sample(2, new Random(1));
    const memory = [{ groups: earlier, logits: gaussian(6, 2, 4) }];
    await expectGradients(
      chooser.network,
      async (sums) =>
        (await lossOfBlock(chooser, layers, sums, { pull: 0.3 })).loss +
        continualLoss(chooser.network, memory, 0.1, sums),
    );
  });

  it('so has the imitation of the prior, which starts at ln 6 for equal logits', async () => {
    const chooser = chooserWith();
    const batches = [0, 1].map((role) => allGroups(layerOf(gaussian(2, 8, role), { prior: anyPrior(4), role })));
    await expectGradients(chooser.network, (sums) => imitationLoss(chooser, batches, sums));
    chooser.network.linears[2].weight.data.fill(0);
    expect(imitationLoss(chooser, batches, chooser.network.zeroed())).toBeCloseTo(Math.log(6), 5);
  });
});

describe('hyperprune', () => {
  const run = (options, extra) => trainToy('hyperprune', { options: { ...QUICK, ...options } }, extra);
  const changes = ({ masks, starts }) => masks.map((kept, at) => countDifferent(kept, starts[at]));

  it('learns the prior in its first stage', async () => {
    const unbiased = { priorBias: 0, iterations: 1, keepBetter: false, priorRate: 0.02 };
    expect(sum(changes(await run({ ...unbiased, priorSteps: 0 })))).toBeGreaterThan(150);
    expect(sum(changes(await run({ ...unbiased, priorSteps: 200 })))).toBeLessThan(30);
  });

  it('says where its mask is worse than the prior, and keeps the prior there', async () => {
    const untrained = { priorBias: 0, priorSteps: 0, iterations: 1 };
    const guarded = await run(untrained);
    expect(guarded.warnings).toEqual([expect.stringContaining('in blocks 0, 1, so the starting mask was kept')]);
    expect(guarded.masks).toEqual(guarded.starts);
    expect(guarded.notes.blockError[0]).toBeGreaterThan(guarded.notes.priorBlockError[0]);
  });

  it.each([
    ['first', 64, 256],
    ['last', 0, 192],
  ])('with the %s rows, leaves the others to the prior', async (rowChoice, from, to) => {
    const { masks, starts } = await run({ rows: 4, rowChoice, priorBias: 0, priorSteps: 0, keepBetter: false });
    expect(masks[0].slice(from, to)).toEqual(starts[0].slice(from, to));
    expect(masks[0]).not.toEqual(starts[0]);
  });

  it.each([{ start: 'none' }, { embeddings: 'none', inputNorms: false }])('runs with %o', async (options) => {
    const { scores } = await run(options);
    const chances = scores.flatMap(({ data }) => groupsOf(data, 4).map(sum));
    expect(maxDifference(chances, Array(128).fill(2))).toBeLessThan(1e-5);
  });

  it('refits the kept weights if asked to', async () => {
    const { results, after } = await run({ refit: true });
    expect(after).toBeLessThan(0.8 * (await run()).after);
    expect(results[0].core.data.every((value, at) => value === 0 || results[0].mask.kept[at])).toBe(true);
  });

  it.each([
    ['pruned', false, false],
    ['dense', true, true],
    ['compensated', false, true],
  ])('with %s propagation, has dense inputs: %s, and dense targets: %s', async (propagation, ...expected) => {
    const seen = async (options) => {
      let last = [];
      const blockGradients = async ({ x }, weights, target) => {
        last = [x, target.x];
        return { loss: 0, gradients: [zerosLike(weights[0])] };
      };
      await run({ iterations: 1, ...options }, { model: { blockGradients } });
      return last;
    };
    // What comes from the dense model does not depend on the first block's mask.
    const [a, b] = [await seen({ propagation }), await seen({ propagation, start: 'magnitude' })];
    expect(a.map(({ data }, at) => maxDifference(data, b[at].data) === 0)).toEqual(expected);
  });
});
