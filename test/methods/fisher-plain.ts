// The Fisher pruners as their papers state them, in plain float64 loops, and a way to run ours on given gradients.
import { silentMonitor } from '../../src/base/monitor';
import { matrix } from '../support/layers';
import { sum, tabulate } from '../support/plain';

export const inner = (a, b) => sum(a.map((value, i) => value * b[i]));
export const apply = (a, x) => a.map((row) => inner(row, x));
export const columns = (gradients, from, to) => gradients.map((g) => g.slice(from, to));

export const fisherOf = (gradients, damping) =>
  tabulate(
    gradients[0].length,
    gradients[0].length,
    (i, j) => (i === j ? damping : 0) + sum(gradients.map((g) => g[i] * g[j])) / gradients.length,
  );

/** WoodFisher's recurrence. */
export function woodburyInverse(gradients, damping) {
  const size = gradients[0].length;
  let inverse = tabulate(size, size, (i, j) => (i === j ? 1 / damping : 0));
  for (const g of gradients) {
    const [before, v] = [inverse, apply(inverse, g)];
    const divisor = gradients.length + inner(g, v);
    inverse = tabulate(size, size, (i, j) => before[i][j] - (v[i] * v[j]) / divisor);
  }
  return inverse;
}

/** M-FAC's static algorithm. */
export function staticInverse(gradients, damping) {
  const [v, q] = [[], []];
  const product = (x) => {
    const shares = v.map((vector, j) => inner(vector, x) / q[j]);
    return x.map((value, a) => value / damping - sum(v.map((vector, j) => vector[a] * shares[j])));
  };
  for (const g of gradients) {
    v.push(product(g));
    q.push(gradients.length + inner(v.at(-1), g));
  }
  const entry = (a, b) => (a === b ? 1 / damping : 0) - sum(v.map((vector, j) => (vector[a] * vector[b]) / q[j]));
  return { v, product, entry };
}

/** M-FAC's dynamic algorithm, with its two triangular matrices. */
export function dynamicInverse(gradients, damping) {
  const m = gradients.length;
  const d = tabulate(m, m, (i, j) => inner(gradients[i], gradients[j]) / damping);
  for (let i = 0; i < m; i++) {
    for (let j = i + 1; j < m; j++) for (let k = i + 1; k < m; k++) d[j][k] -= (d[i][j] * d[i][k]) / (m + d[i][i]);
  }
  const q = d.map((row, i) => m + row[i]);
  const a = tabulate(m, m, (i, j) => (i === j ? 1 / damping : 0));
  for (let i = 0; i < m; i++) {
    for (let j = 0; j < i; j++) for (let k = j; k < i; k++) a[i][j] -= (d[k][i] / q[k]) * a[k][j];
  }
  function product(x) {
    const t = apply(gradients, x).map((value) => value / damping);
    for (let i = 0; i < m; i++) for (let j = i + 1; j < m; j++) t[j] -= (d[i][j] * t[i]) / q[i];
    const c = t.map((_, j) => sum(t.map((value, k) => (value / q[k]) * a[k][j])));
    return x.map((value, at) => value / damping - sum(gradients.map((g, j) => g[at] * c[j])));
  }
  return { a, product };
}

/** CAP's greedy pass over one block: its order, its running losses, and the weights after each step. */
export function greedyPass(start, inverse, { group, remove } = { group: 1, remove: 1 }) {
  const [order, totals, states] = [[], [], [start]];
  let [w, c] = [start, inverse];
  const isOpen = (j) =>
    !order.includes(j) && order.filter((p) => Math.floor(p / group) === Math.floor(j / group)).length < remove;
  for (let open = [...w.keys()].filter(isOpen); open.length > 0; open = open.filter(isOpen)) {
    const cost = (j) => w[j] ** 2 / (2 * c[j][j]);
    const p = open.reduce((best, j) => (cost(j) < cost(best) ? j : best));
    const [pivot, gone] = [c[p], w[p]];
    order.push(p);
    totals.push((totals.at(-1) ?? 0) + cost(p));
    w = w.map((value, j) => (order.includes(j) ? 0 : value - (pivot[j] * gone) / pivot[p]));
    c = c.map((row, i) => row.map((value, j) => value - (pivot[i] * pivot[j]) / pivot[p]));
    states.push(w);
  }
  return { order, totals, states };
}

/** Gradients, in rows, whose mean outer product is the positive definite `f`. */
export function gradientsFor(f) {
  const lower = tabulate(f.length, f.length, () => 0);
  for (let i = 0; i < f.length; i++) {
    for (let j = 0; j <= i; j++) {
      const rest = f[i][j] - inner(lower[i], lower[j]);
      lower[i][j] = i === j ? Math.sqrt(rest) : rest / lower[j][j];
    }
  }
  return tabulate(f.length, f.length, (k, i) => lower[i][k] * Math.sqrt(f.length));
}

/**
 * Runs a method on layers of one row each, in network blocks of their own. A sample's gradient is its row of
 * `gradients`, which spans all layers. Gives the weights, masks and scores of all layers, joined.
 */
export async function pruneGiven(method, weights, gradients, pattern, options = {}, masks = []) {
  const starts = weights.map((_, layer) => weights.slice(0, layer).flat().length);
  const [seen, warnings] = [[], []];
  const model = {
    task: 'classifier',
    hasLabels: true,
    training: [...gradients.keys()],
    async *batchGradients(at, { batches, wanted }) {
      seen.push(at.flatMap(({ data }) => [...data]));
      for (const layer of wanted.toReversed()) {
        for (const [batch, samples] of batches.entries()) {
          const mean = weights[layer].map(
            (_, j) => sum(samples.map((i) => gradients[i][starts[layer] + j])) / samples.length,
          );
          yield { batch, layer, gradient: matrix([mean]) };
        }
      }
    },
  };
  const layers = weights.map((row, block) => ({
    block,
    weight: matrix([row]),
    previous: masks[block] && {
      core: matrix([row.map((value, j) => (masks[block][j] ? value : 0))]),
      mask: { kept: Uint8Array.from(masks[block]) },
    },
  }));
  const given = {
    gradients: gradients.length,
    labels: 'data',
    dampingMode: 'absolute',
    stages: 1,
    update: 'sum',
    ...options,
  };
  const monitor = { ...silentMonitor, warn: (message) => warnings.push(message) };
  const job = { layers, model, pattern, options: method.options.parse(given), seed: 0, monitor, note() {} };
  const { results, scores } = await method.run(job);
  return {
    weights: results.flatMap(({ core }) => [...core.data]),
    kept: results.flatMap(({ mask }) => [...mask.kept]),
    scores: scores.flatMap(({ data }) => [...data]),
    seen,
    warnings,
  };
}
