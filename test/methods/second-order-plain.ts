// SparseGPT, GPTQ, ExactOBS and OBQ in float64, by the plainest route: mostly a fresh solve at every step.
import { cholesky, inverseFromCholesky } from '../../src/linalg/dense';
import { toFloat64 } from '../../src/linalg/matrix';
import { matrix, toRows } from '../support/layers';
import { solveSystem, sum } from '../support/plain';

export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

export const roundToEven = (x) => (Math.abs(x % 1) === 0.5 ? 2 * Math.round(x / 2) : Math.round(x));

/** The nearest float16 value, for a normal one. */
export function toHalf(x) {
  const unit = 2 ** (Math.floor(Math.log2(Math.abs(x))) - 10);
  return roundToEven(x / unit) * unit;
}

/** GPTQ's min-max grid, as a function that rounds to it. */
export function plainGrid(values, bits, { symmetric = false, shrink = 1 } = {}) {
  const top = 2 ** bits - 1;
  let [low, high] = [shrink * Math.min(0, ...values), shrink * Math.max(0, ...values)];
  if (low === high) [low, high] = [-1, 1];
  const scale = toHalf((symmetric ? 2 * Math.max(high, -low) : high - low) / top);
  const zero = symmetric ? (top + 1) / 2 : roundToEven(-low / scale);
  const round = (x) => scale * (Math.min(top, Math.max(0, roundToEven(x / scale) + zero)) - zero);
  return Object.assign(round, { scale });
}

export function damped(gram, damping = 0.01) {
  const h = toRows(gram);
  const added = (damping * sum(h.map((row, j) => row[j]))) / h.length;
  return h.map((row, i) => row.map((entry, j) => (i === j ? entry + added : entry)));
}

export const lossOf = (h, from, to) =>
  sum(h.map((row, i) => (from[i] - to[i]) * sum(row.map((entry, j) => entry * (from[j] - to[j])))));

export const totalLoss = (h, from, to) => sum(toRows(to).map((row, i) => lossOf(h, toRows(from)[i], row)));

/** The indices of the `count` smallest scores; ties go to the lower index. */
export const smallest = (scores, count) =>
  range(scores.length)
    .sort((a, b) => scores[a] - scores[b] || a - b)
    .slice(0, count);

/**
 * Fixes the columns in turn at `fix(w, i, j)`, inverting H[j:, j:] afresh for each. `enter(w, j, score)` is called
 * first, where score(i, k) is SparseGPT's.
 */
export function plainSweep(weight, h, fix, enter = () => {}) {
  const w = toRows(weight);
  const firstRows = h.map((_, j) =>
    solveSystem(
      h.slice(j).map((row) => row.slice(j)),
      range(h.length - j).map((k) => Number(k === 0)),
    ),
  );
  for (const [j, first] of firstRows.entries()) {
    enter(w, j, (i, k) => w[i][k] ** 2 / firstRows[k][0]);
    for (const [i, row] of w.entries()) {
      const fixed = fix(w, i, j);
      const error = (row[j] - fixed) / first[0];
      for (let k = 1; k < first.length; k++) row[j + k] -= error * first[k];
      row[j] = fixed;
    }
  }
  return w;
}

/** The row nearest to `dense` under H that has the values of `fixed`, a Map from input to value. */
export function fitAround(h, dense, fixed) {
  const open = range(h.length).filter((j) => !fixed.has(j));
  const shift = solveSystem(
    open.map((i) => open.map((j) => h[i][j])),
    open.map((i) => sum([...fixed].map(([j, value]) => h[i][j] * (dense[j] - value)))),
  );
  return dense.map((value, j) => fixed.get(j) ?? value + shift[open.indexOf(j)]);
}

/** Tries every open unit with a fresh fit at each step. Returns the row and its loss after each. */
export function plainExactObs(h, dense, { unit = 1, group = h.length, remove = group } = {}) {
  const states = [{ row: dense, loss: 0, zeros: [] }];
  for (;;) {
    const { zeros } = states.at(-1);
    const hasRoom = (j) => zeros.filter((k) => Math.floor(k / group) === Math.floor(j / group)).length < remove;
    const tries = range(h.length)
      .filter((j) => j % unit === 0 && !zeros.includes(j) && hasRoom(j))
      .map((first) => {
        const more = [...zeros, ...range(unit, first)];
        const row = fitAround(h, dense, new Map(more.map((j) => [j, 0])));
        return { row, loss: lossOf(h, dense, row), zeros: more };
      });
    if (tries.length === 0) return states;
    states.push(tries.reduce((best, next) => (next.loss < best.loss ? next : best)));
  }
}

/** Algorithm 1 as printed, with a rank-one update of H⁻¹ at each step. `pick(w, C, open)` gives [inputs, value]. */
export function plainGreedy(h, dense, pick) {
  const w = [...dense];
  const inverse = toRows(inverseFromCholesky(cholesky(toFloat64(matrix(h)))));
  let open = range(h.length);
  for (let next = pick(w, inverse, open); next; next = pick(w, inverse, open)) {
    const [inputs, value] = next;
    for (const p of inputs) {
      const column = [...inverse[p]];
      const error = (w[p] - value) / column[p];
      open = open.filter((j) => j !== p);
      for (const i of open) {
        w[i] -= error * column[i];
        for (const j of open) inverse[i][j] -= (column[i] * column[j]) / column[p];
      }
      w[p] = value;
    }
  }
  return w;
}
