import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Random } from '../../src/base/random';
import { multiply, orthonormalRows } from '../../src/linalg/dense';
import { zeros } from '../../src/linalg/matrix';
import { centredKernel, redundancies, rmiKeptPerGroup, rmiSparsities, similarity } from '../../src/methods/rmi';

const random = new Random(1);
const noise = (rows, cols) => ({ rows, cols, data: zeros(rows, cols).data.map(() => random.uniform() - 0.5) });
const mapped = (a, change) => ({ ...a, data: a.data.map(change) });

test('similarity is 1 with itself, and ignores scale, rotation and a common offset', () => {
  const [a, b, offset] = [noise(6, 9), noise(6, 9), noise(1, 9)];
  const between = (other) => similarity(centredKernel(a), centredKernel(other));
  expect(between(a)).toBeCloseTo(1, 10);
  expect(between(b)).toBeLessThan(0.95);
  for (const same of [
    mapped(b, (value) => 7 * value),
    multiply(b, orthonormalRows(noise(9, 9))),
    mapped(b, (value, at) => value + 5 * offset.data[at % 9]),
  ])
    expect(between(same)).toBeCloseTo(between(b), 5);
});

test('a block unlike the others is the least redundant, and constant inputs count for nothing', () => {
  const [a, b] = [noise(6, 9), noise(6, 9)];
  const [first, second, odd, constant] = redundancies([a, a, b, zeros(6, 9)].map(centredKernel));
  const across = similarity(centredKernel(a), centredKernel(b));
  expect([first, second, odd, constant]).toEqual([1 + across, 1 + across, 2 * across, 0].map((u) => expect.closeTo(u)));
});

test('the more redundant half is pruned more', () => {
  expect(rmiSparsities([1, 3, 4, 2], 0.7)).toEqual([0.67, 0.73, 0.73, 0.67]);
  expect(rmiSparsities([1, 3, 2], 0.5)).toEqual([0.49, 0.51, 0.5]);
  expect(rmiSparsities([1, 2], 0)).toEqual([0, 0]);
  expect(rmiKeptPerGroup([1, 3, 4, 2], { keep: 2, of: 4 })).toEqual([3, 2, 1, 2]);
  expect(rmiKeptPerGroup([1, 3, 4, 2], { keep: 1, of: 4 })).toEqual([1, 1, 1, 1]);
});

test('no vertex of the linear programme is better, also for blocks of unequal size', () => {
  const block = fc.record({ u: fc.integer({ min: 0, max: 50 }), size: fc.integer({ min: 1, max: 9 }) });
  const check = (blocks, percent) => {
    const [theta, delta, sizes] = [percent / 100, 0.03, blocks.map(({ size }) => size)];
    const total = (values) => values.reduce((sum, value, i) => sum + value * sizes[i], 0);
    const objective = (s) => total(s.map((value, i) => value * Math.exp(-blocks[i].u / 10)));
    const budget = total(sizes.map(() => theta));
    let best = Number.POSITIVE_INFINITY;
    for (const free of blocks.keys())
      for (let bits = 0; bits < 2 ** blocks.length; bits++) {
        const s = blocks.map((_, i) => (i === free ? 0 : theta + ((bits >> i) & 1 ? delta : -delta)));
        s[free] = (budget - total(s)) / sizes[free];
        if (Math.abs(s[free] - theta) <= delta + 1e-12) best = Math.min(best, objective(s));
      }
    const found = rmiSparsities(
      blocks.map(({ u }) => u),
      theta,
      { delta, sizes },
    );
    expect(total(found)).toBeCloseTo(budget, 9);
    expect(objective(found)).toBeCloseTo(best, 9);
  };
  const cases = fc.property(fc.array(block, { minLength: 1, maxLength: 6 }), fc.integer({ min: 5, max: 95 }), check);
  fc.assert(cases, { seed: 1 });
});
