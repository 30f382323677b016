import { describe, expect, it } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { transpose } from '../../src/linalg/dense';
import { maskInPlace, subtract } from '../../src/linalg/elementwise';
import { copyOf } from '../../src/linalg/matrix';
import { resolveChain, runChain } from '../../src/methods/chain';
import { denseOf } from '../../src/methods/result';
import { energy } from '../../src/methods/statistics';
import { rankSchedule } from '../../src/methods/targeted-low-rank';
import { offMask, singularValues, stoppingAfter, tailEnergy } from '../support/exact';
import { correlatedGram, gaussian, matrix, maxDifference, nm, solve, toRows } from '../support/layers';
import { flip, sum, tabulate } from '../support/plain';

const ID = 'targeted-low-rank';

/** On a given mask, without statistics. */
function refine(weight, kept, rank, options) {
  const previous = { core: maskInPlace(copyOf(weight), kept), mask: { kept, layout: { kind: 'unstructured' } } };
  const { result } = runChain(
    resolveChain({ methods: [ID], rank, options }),
    { layer: weight, weight, previous },
    silentMonitor,
  );
  return { ...result, residual: subtract(weight, denseOf(result)) };
}

describe('targeted-low-rank', () => {
  const weight = gaussian(16, 24, 1);
  const { kept } = solve('magnitude', weight, undefined, { pattern: nm(2, 4) }).mask;

  it.each(['rising', 'fixed', 'pcp'])('keeps the mask in every round of %s', (variant) => {
    for (const iterations of [1, 2, 3, 10]) {
      const found = refine(weight, kept.slice(), 3, { variant, iterations });
      expect(found.mask.kept).toEqual(kept);
      expect(offMask(found)).toEqual([]);
    }
  });

  it('gains at least the error on the mask in each round at a fixed rank', () => {
    const errors = [0, 1, 2, 3, 4, 5].map(
      (iterations) => refine(weight, kept, 3, { variant: 'fixed', exactSvd: true, iterations }).residual,
    );
    for (let t = 0; t < 5; t++) {
      expect(energy(errors[t + 1])).toBeLessThan(energy(errors[t]) - energy(maskInPlace(copyOf(errors[t]), kept)));
    }
  });

  it('recovers a planted matrix of rank one', () => {
    const planted = tabulate(4, 4, (i, j) => (i + 1) * (j + 1));
    planted[0][2] += 5;
    planted[1][3] -= 3;
    const mask = Uint8Array.from('0011100111000110', Number);
    const errorAfter = (iterations, earlyStop = false) =>
      Math.sqrt(energy(refine(matrix(planted), mask, 1, { iterations, earlyStop }).residual));
    expect(
      maxDifference(
        [0, 1, 50].map((rounds) => errorAfter(rounds)),
        [10.428, 7.5441, 0.0238],
      ),
    ).toBeLessThan(1e-4);
    // As far as float32 goes.
    expect(errorAfter(500) ** 2).toBeLessThan(1e-10);
    expect(errorAfter(500, true)).toBeGreaterThan(0.01);
  });

  it('raises the rank as the authors do', () => {
    const ranks = rankSchedule({ rows: 512, cols: 512 }, 128, { variant: 'rising' });
    expect([...ranks.slice(0, 4), ranks.at(-1), ranks.length]).toEqual([1, 3, 6, 8, 128, 50]);
  });

  it('ends with the best factors of W − S, and is zero-shot SVD without rounds', () => {
    const found = refine(weight, kept, 3);
    expect(energy(found.residual) / tailEnergy(toRows(subtract(weight, found.core)), 3)).toBeCloseTo(1, 5);
    const zeroShot = refine(weight, kept, 3, { variant: 'zero-shot' });
    expect(refine(weight, kept, 3, { iterations: 0 })).toEqual(zeroShot);
    expect(zeroShot.core).toEqual(maskInPlace(copyOf(weight), kept));
    expect(energy(found.residual)).toBeLessThan(0.8 * energy(zeroShot.residual));
  });

  it('ignores calibration data and commutes with transposition, also on the fast path', () => {
    const wide = gaussian(48, 80, 2);
    const spec = { rank: 6, options: { iterations: 10 } };
    const found = solve(`magnitude,${ID}`, wide, correlatedGram(80, 3), spec);
    expect(solve(`magnitude,${ID}`, wide, undefined, spec).core).toEqual(found.core);
    const flipped = refine(
      transpose(wide),
      Uint8Array.from(flip(toRows({ ...wide, data: found.mask.kept })).flat()),
      6,
      spec.options,
    );
    expect(maxDifference(flipped.core.data, transpose(found.core).data)).toBeLessThan(1e-3);
    expect(maxDifference(denseOf(flipped).data, transpose(found.dense).data)).toBeLessThan(1e-3);
  });

  it('ends as low on the fast path as with full SVDs', () => {
    const [fast, exact] = [false, true].map((exactSvd) =>
      solve(ID, gaussian(96, 128, 4), undefined, { rank: 16, options: { exactSvd } }),
    );
    expect(fast.core).not.toEqual(exact.core);
    expect(fast.error).toBeLessThan(1.02 * exact.error);
  });

  it("chooses its own mask when it runs first, and else starts from the pruner's weights", () => {
    const gram = correlatedGram(24, 5);
    expect(solve(ID, weight, gram, { rank: 2, options: { scores: 'wanda' } }).mask).toEqual(
      solve('wanda', weight, gram).mask,
    );
    expect(solve(ID, weight, undefined, { rank: 2 }).mask).toEqual(
      solve('magnitude', weight, undefined, { options: { ranking: 'row' } }).mask,
    );
    const { core } = solve(`sparsegpt,${ID}`, weight, gram, { rank: 2, options: { variant: 'zero-shot' } });
    expect(maxDifference(core.data, solve('sparsegpt', weight, gram).core.data)).toBeLessThan(1e-6);
  });

  it('lowers the objective of PCP, and returns its best step when stopped', () => {
    const { curve, monitor } = stoppingAfter(30);
    const { core } = solve(ID, weight, undefined, { rank: 3, options: { variant: 'pcp' } }, { monitor });
    const objective =
      sum(singularValues(toRows(subtract(weight, core)))) + sum(core.data.map(Math.abs)) / Math.sqrt(24);
    expect(curve).toHaveLength(30);
    expect(objective).toBeCloseTo(Math.min(...curve), 3);
    expect(objective).toBeLessThan(0.99 * curve[0]);
  });
});
