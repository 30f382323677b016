import { beforeAll, describe, expect, it } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { cholesky, inverseFromCholesky, multiply, transpose } from '../../src/linalg/dense';
import { toFloat64 } from '../../src/linalg/matrix';
import { Elimination, GroupFit, inputsOf } from '../../src/methods/group-fit';
import { Statistics } from '../../src/methods/statistics';
import { pick, stoppingAfter } from '../support/exact';
import { correlatedGram, gaussian, matrix, maxDifference, solve, toRows, unstructured } from '../support/layers';
import { describeShared } from '../support/needs';
import { flip, solveSystem, sum, tabulate, times } from '../support/plain';
import { REFERENCE_LAYERS, referenceLayer } from '../support/reference';

const upTo = (count) => [...Array(count).keys()];
const keptInputs = ({ core, mask }) => upTo(core.cols).filter((j) => mask.kept[j]);

/** f on a set of groups, from scratch. */
function objective({ gram, linear, size }, groups) {
  const inputs = inputsOf(groups, size);
  const h = pick(toRows(gram), inputs, inputs);
  const pulls = pick(toRows(linear), upTo(linear.rows), inputs);
  return -sum(pulls.map((g) => sum(solveSystem(h, g).map((v, j) => v * g[j])))) / 2;
}

function problemOf(weight, gram, size, cross = gram) {
  return { gram: toFloat64(gram), linear: multiply(toFloat64(weight), toFloat64(cross)), size };
}

const [weight, gram] = [gaussian(5, 8, 1), correlatedGram(8, 2)];

describe.each([
  [1, 'local', gram],
  [2, 'local', gram],
  [1, 'dense', correlatedGram(8, 3)],
  [2, 'dense', correlatedGram(8, 3)],
])('groups of %i under the %s target', (size, _, cross) => {
  const problem = problemOf(weight, gram, size, cross);
  const f = (groups) => objective(problem, groups);
  const rises = (live) => live.map((group) => f(live.filter((other) => other !== group)) - f(live));

  it('have the costs and gains of solves from scratch', () => {
    const [live, absent] = [[0, 2], upTo(8 / size).filter((group) => group !== 0 && group !== 2)];
    const fit = new GroupFit(problem, live);
    expect(fit.value).toBeCloseTo(f(live), 9);
    expect(maxDifference(fit.costs(), rises(live))).toBeLessThan(1e-9);
    expect(
      maxDifference(
        fit.gains(absent),
        absent.map((group) => f(live) - f([...live, group])),
      ),
    ).toBeLessThan(1e-9);
  });

  it('keep K, V and the costs exact through every round', () => {
    const inverse = inverseFromCholesky(cholesky(problem.gram));
    const elimination = new Elimination(inverse, transpose(multiply(problem.linear, inverse)), size, 3);
    for (const groups of [[3, 0], [1]]) {
      const before = f(elimination.live);
      expect(elimination.remove(groups)).toBeCloseTo(f(elimination.live) - before, 9);
      const inputs = inputsOf(elimination.live, size);
      const k = pick(toRows(elimination.inverseRows(inputs)), upTo(inputs.length), inputs);
      const identity = tabulate(inputs.length, inputs.length, (i, j) => Number(i === j));
      expect(maxDifference(times(k, pick(toRows(gram), inputs, inputs)).flat(), identity.flat())).toBeLessThan(1e-9);
      const v = times(pick(toRows(problem.linear), upTo(5), inputs), k);
      expect(maxDifference(pick(flip(toRows(elimination.weights)), upTo(5), inputs).flat(), v.flat())).toBeLessThan(
        1e-9,
      );
      expect(maxDifference(elimination.costs(), rises(elimination.live))).toBeLessThan(1e-9);
    }
  });
});

describe('osscar', () => {
  const twins = [
    matrix([[1, 1.1, 0.5]]),
    matrix([
      [1, 0.99, 0],
      [0.99, 1, 0],
      [0, 0, 1],
    ]),
  ];
  const run = (layer, sparsity, options, extra) =>
    solve('osscar', ...layer, { pattern: unstructured(sparsity), options: { damping: 0, ...options } }, extra);

  it('removes one of two twin inputs where the baselines remove the smallest', () => {
    expect(
      maxDifference(new GroupFit(problemOf(...twins, 1), [0, 1, 2]).costs(), [0.00995, 0.01204, 0.125]),
    ).toBeLessThan(1e-5);
    expect(maxDifference(run(twins, 0.3).core.data, [0, 2.09, 0.5])).toBeLessThan(1e-6);
    for (const variant of ['mp', 'mp+']) expect(keptInputs(run(twins, 0.3, { variant }))).toEqual([0, 1]);
  });

  it('scores again after each round', () => {
    expect(keptInputs(run(twins, 0.6, { groupsPerRound: 1 }))).toEqual([1]);
    expect(keptInputs(run(twins, 0.6, { groupsPerRound: 2 }))).toEqual([2]);
  });

  it('is backward elimination at one a round, and its swaps lie between greedy and the optimum', () => {
    const subsets = upTo(256)
      .map((bits) => upTo(8).filter((j) => bits & (1 << j)))
      .filter((set) => set.length === 4);
    const helped = { code: 0, paper: 0 };
    for (const seed of upTo(10)) {
      const layer = [gaussian(5, 8, seed), correlatedGram(8, seed + 50)];
      const f = (groups) => objective(problemOf(...layer, 1), groups);
      let live = upTo(8);
      while (live.length > 4) live = live.map((gone) => live.filter((j) => j !== gone)).sort((a, b) => f(a) - f(b))[0];
      expect(keptInputs(run(layer, 0.5, { groupsPerRound: 1 }))).toEqual(live);
      const greedy = f(keptInputs(run(layer, 0.5)));
      for (const localSearch of ['code', 'paper']) {
        const swapped = f(keptInputs(run(layer, 0.5, { localSearch, swapSize: 1 })));
        expect(swapped).toBeLessThanOrEqual(greedy);
        expect(swapped).toBeGreaterThanOrEqual(Math.min(...subsets.map(f)));
        helped[localSearch] += Number(swapped < greedy);
      }
    }
    expect(Math.min(helped.code, helped.paper)).toBeGreaterThan(0);
  });

  it('aims at the dense model through the cross matrix, and so does a refit after it', () => {
    const aim = (factor) => ({
      aim: { statistics: new Statistics({ gram }), cross: { ...gram, data: gram.data.map((v) => factor * v) } },
    });
    const dense = { target: 'dense', damping: 0.01 };
    const local = run([weight, gram], 0.5, { damping: 0.01 });
    expect(maxDifference(run([weight, gram], 0.5, dense, aim(1)).core.data, local.core.data)).toBeLessThan(1e-6);
    const doubled = weight.data.map((value) => 2 * value);
    expect(maxDifference(run([weight, gram], 0, dense, aim(2)).core.data, doubled)).toBeLessThan(1e-6);
    const chained = solve(
      'osscar,optima',
      weight,
      gram,
      { pattern: unstructured(0), options: { ...dense, targetDamping: 1e-6 } },
      aim(2),
    );
    expect(maxDifference(chained.core.data, doubled)).toBeLessThan(1e-3);
  });

  it.each([
    ['head', 4],
    ['channel', 9],
  ])('removes whole %ss, and beats both baselines', (inputKind, inputSize) => {
    const layer = [gaussian(16, 72, 4), correlatedGram(72, 5)];
    const [found, refitted, plain] = ['osscar', 'mp+', 'mp'].map((variant) =>
      run(layer, 0.5, { variant }, { layer: { inputKind, inputSize } }),
    );
    expect(found.mask.layout).toEqual({ kind: 'structured', size: inputSize });
    const groups = [...new Set(keptInputs(found).map((j) => Math.floor(j / inputSize)))];
    expect(groups).toHaveLength(36 / inputSize);
    const row = upTo(72).map((j) => Number(groups.includes(Math.floor(j / inputSize))));
    expect([...found.mask.kept]).toEqual(Array(16).fill(row).flat());
    expect(found.error).toBeLessThan(refitted.error);
    expect(refitted.error).toBeLessThan(plain.error);
    expect(found.curve.at(-1)).toBeCloseTo(found.error, 5);
  });

  it('takes groups that are zero first, and still reaches its count when stopped', () => {
    const hollow = { ...weight, data: weight.data.map((value, i) => (i % 8 === 6 ? 0 : value)) };
    expect(run([hollow, gram], 0.125).error).toBeLessThan(1e-10);
    const { curve, monitor } = stoppingAfter(2);
    expect(keptInputs(run([weight, gram], 0.75, { groupsPerRound: 1 }, { monitor }))).toHaveLength(2);
    expect(curve).toHaveLength(3);
  });
});

describeShared("osscar against the authors' code", () => {
  beforeAll(() => setThreads(1));

  it('matches its error with a quarter of the inputs removed', () => {
    const layer = referenceLayer(REFERENCE_LAYERS[2]);
    expect(solve('osscar', layer.weight, layer.gram, { pattern: unstructured(0.25) }).error / 0.03678).toBeCloseTo(
      1,
      2,
    );
  });
});
