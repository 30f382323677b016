import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { USUAL_ADAM } from '../../src/linalg/adam';
import { copyOf, zerosLike } from '../../src/linalg/matrix';
import { adamS, ScaledLayer } from '../../src/methods/cast';
import { gaussian, matrix, maxDifference, nm } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { chainRuleError, trainingEngine } from '../support/training';

const { apply } = trainingEngine(scratchFolder());
const RATE = 1e-3;
const DECAY = 0.01;

/** The weights after AdamS has seen these gradients, of `total` steps. The first and last of each four are masked. */
function stepped(gradients, total, { start = matrix([[0.1, 2, -3, -0.5]]), constants = USUAL_ADAM } = {}) {
  const layer = new ScaledLayer(copyOf(start), nm(2, 4), 0);
  const optimizer = adamS([layer], DECAY, false, constants);
  for (const [index, gradient] of gradients.entries()) optimizer.step([gradient], { index, total, rate: RATE });
  const [values, mean] = optimizer.state;
  return { values, mean, kept: layer.kept, moves: values.map((value, at) => value - start.data[at]) };
}

describe('cast', () => {
  it('moves a kept weight by ten times the rate in the first step', () => {
    const { moves } = stepped([matrix([[1, 0.3, -7, 1]])], 100, {
      constants: { ...USUAL_ADAM, epsilon: 0, beta2: 0.95 },
    });
    expect(maxDifference(moves.slice(1, 3), [-10 * RATE, 10 * RATE])).toBeLessThan(1e-6);
  });

  it('without a gradient, shrinks masked weights by equal amounts and leaves the rest', () => {
    const { moves, mean } = stepped(Array(5).fill(matrix([[0, 0, 0, 0]])), 100);
    expect([moves[1], moves[2], ...mean]).toEqual(Array(6).fill(0));
    expect(moves[0]).toBeLessThan(-RATE);
    expect(moves[3]).toBeCloseTo(-moves[0], 6);
  });

  it("ignores a masked weight's gradient in the last step", () => {
    const [a, b] = [1, 2].map((seed) => stepped([gaussian(1, 4, 0), gaussian(1, 4, seed)], 2).values);
    expect([...a].map((value, at) => value === b[at])).toEqual([true, false, false, true]);
  });

  it('matches Algorithm 1 in plain loops', () => {
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 12 }), (rows, groups) => {
        const [start, ...gradients] = [0, 1, 2, 3].map((seed) => gaussian(rows, 4 * groups, seed));
        const { values, kept } = stepped(gradients, 4, { start });
        const plain = [...start.data].map((first, at) => {
          let [w, mean, square] = [first, 0, 0];
          for (const t of [1, 2, 3]) {
            mean = 0.9 * mean + 0.1 * gradients[t - 1].data[at];
            const u = kept[at] ? mean : (1 - t / 4) * mean + (t / 4) * DECAY * Math.sign(w);
            square = 0.999 * square + 0.001 * u * u;
            w -= (RATE * u) / (1 - 0.9 ** t) / (Math.sqrt(square / (1 - 0.999 ** t)) + 1e-8);
          }
          return w;
        });
        expect(maxDifference(values, plain)).toBeLessThan(1e-5);
      }),
      { numRuns: 30 },
    );
  });

  it('has the gradient of its scales, and folds them in without moving a zero', async () => {
    const layer = new ScaledLayer(gaussian(5, 24, 1), nm(2, 4), 4);
    expect(layer.scales.cols).toBe(3);
    layer.scales.data.set(gaussian(5, 3, 2).data);
    expect(await chainRuleError(layer)).toBeLessThan(1e-3);
    const folded = zerosLike(layer.values).data.map((_, at) =>
      layer.kept[at] ? layer.values.data[at] * layer.scales.data[Math.floor(at / 8)] : 0,
    );
    expect(layer.result().core.data).toEqual(folded);
  });

  it('begins with the dense forward pass, drives the masked weights to zero, and warns if a run is too short', async () => {
    const run = (iterations) =>
      apply({ methods: ['cast'], layers: ['*.1.mlp.*'], options: { iterations, learningRate: 0.005 } });
    const [short, long] = [await run(2), await run(150)];
    expect(short.layers[0].curve[0][1]).toBeCloseTo(0, 6);
    expect(short.warnings.join()).toContain('off the mask');
    expect(long.layers[0].notes.keptMass).toBeGreaterThan(0.99);
    expect(long.warnings.join()).not.toContain('off the mask');
  });
});
