// The samplers of the learned-mask methods in float64, as their papers state them.
import { sum } from '../support/plain';

export const logSumExp = (values) => {
  const top = Math.max(...values);
  return top + Math.log(sum(values.map((value) => Math.exp(value - top))));
};

export const softmax = (values) => values.map((value) => Math.exp(value - logSumExp(values)));

export const groupsOf = (values, size) =>
  Array.from({ length: values.length / size }, (_, group) => [...values.slice(group * size, (group + 1) * size)]);

/** SUSI's soft mask of one group. */
export function relaxedSubset(keys, keep, tau) {
  let mask = keys.map(() => 0);
  let current = keys;
  for (let turn = 0; turn < keep; turn++) {
    const z = current.map((key) => key / tau);
    mask = softmax(z).map((mu, j) => mask[j] + mu);
    current = current.map((key, j) => key + logSumExp(z.filter((_, other) => other !== j)) - logSumExp(z));
  }
  return mask;
}

/** The chance of drawing `positions` without replacement, summed over all their orders. */
export function subsetChance(logits, positions) {
  if (positions.length === 0) return 1;
  return sum(
    positions.map((first) => {
      const others = positions.filter((position) => position !== first);
      return softmax(logits)[first] * subsetChance(logits.with(first, -Infinity), others);
    }),
  );
}

export const positionsOf = (kept) => [...kept.keys()].filter((position) => kept[position]);

export const sigmoid = (x) => 1 / (1 + Math.exp(-x));

export const centralDifferences = (f, point, step = 1e-5) =>
  point.map((value, at) => (f(point.with(at, value + step)) - f(point.with(at, value - step))) / (2 * step));
