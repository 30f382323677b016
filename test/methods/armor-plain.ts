// ARMOR from its definitions, on whole float64 matrices. A state is { a, s, b, kept, t, d }.
import { flip, minus, solveSystem, sum, tabulate, times } from '../support/plain';

const errorOf = ({ a, s, b, t }) => minus(times(a, s, b), t);

export const lossOf = (state) => sum(errorOf(state).flatMap((row) => row.map((e, j) => e * e * state.d[j])));

/** Of L / 2, on and off the blocks and the mask. */
export function gradientsOf(state) {
  const { a, s, b, d } = state;
  const e = errorOf(state).map((row) => row.map((value, j) => value * d[j]));
  return { a: times(e, flip(times(s, b))), s: times(flip(a), e, flip(b)), b: times(flip(times(a, s)), e) };
}

const supports = (keep, of, first = 0) =>
  keep === 0
    ? [[]]
    : [...Array(of).keys()].slice(first).flatMap((k) => supports(keep - 1, of, k + 1).map((rest) => [k, ...rest]));

/** Solves each support of the group at (p, g) as a least-squares problem with one equation per weight. */
function refitGroup(state, p, g, { keep, of }) {
  const { a, s, b, kept, d } = state;
  s[p].fill(0, g, g + of);
  const weighted = (matrix) => matrix.flatMap((row) => row.map((value, j) => value * Math.sqrt(d[j])));
  const goal = weighted(errorOf(state)).map((value) => [-value]);
  const fits = supports(keep, of).map((support) => {
    const design = support.map((k) => weighted(a.map((row) => b[g + k].map((value) => row[p] * value))));
    const values = solveSystem(times(design, flip(design)), times(design, goal).flat());
    return { support, values, loss: sum(minus(times([values], design), flip(goal))[0].map((e) => e * e)) };
  });
  const best = fits.reduce((winner, fit) => (fit.loss < winner.loss ? fit : winner));
  kept[p].fill(0, g, g + of);
  for (const [index, k] of best.support.entries()) [s[p][g + k], kept[p][g + k]] = [best.values[index], 1];
}

export const NORMS = {
  l1: (group) => sum(group.map(Math.abs)),
  l2: (group) => Math.hypot(...group),
  max: (group) => Math.max(...group.map(Math.abs)),
};

/** The core update with greedy selection. */
export function regroupGreedily(state, tile, pattern, norm = 'l1') {
  const z = gradientsOf(state).s;
  for (let top = 0; top < z.length; top += tile.rows) {
    for (let left = 0; left < z[0].length; left += tile.cols) {
      const groups = tabulate(tile.rows, tile.cols / pattern.of, (i, j) => [top + i, left + j * pattern.of]).flat();
      const scores = groups.map(([p, g]) => NORMS[norm](z[p].slice(g, g + pattern.of)));
      refitGroup(state, ...groups[scores.indexOf(Math.max(...scores))], pattern);
    }
  }
}

const sameBlock = (size) => (i, j) => Math.floor(i / size) === Math.floor(j / size);

const freeEntries = (state, tile) => ({
  a: sameBlock(tile.rows),
  b: sameBlock(tile.cols),
  s: (i, j) => state.kept[i][j],
});

/** Returns a function that takes one step of joint Adam on L / L0. */
export function adam(state, tile, rate) {
  const total = sum(state.t.flatMap((row) => row.map((value, j) => value * value * state.d[j])));
  const moments = new Map();
  let count = 0;
  return () => {
    const gradients = gradientsOf(state);
    count++;
    for (const [name, isFree] of Object.entries(freeEntries(state, tile))) {
      state[name] = tabulate(state[name].length, state[name][0].length, (i, j) => {
        const gradient = isFree(i, j) ? (2 * gradients[name][i][j]) / total : 0;
        const [oldMean, oldSquare] = moments.get(`${name} ${i} ${j}`) ?? [0, 0];
        const [mean, square] = [0.9 * oldMean + 0.1 * gradient, 0.999 * oldSquare + 0.001 * gradient ** 2];
        moments.set(`${name} ${i} ${j}`, [mean, square]);
        const change = (rate * mean) / (1 - 0.9 ** count) / (Math.sqrt(square / (1 - 0.999 ** count)) + 1e-8);
        return isFree(i, j) ? state[name][i][j] - change : 0;
      });
    }
  };
}

/** Returns a function that takes one round of sequential descent. */
export function sequential(state, tile) {
  const norm = (matrix) => Math.hypot(...matrix.flat());
  const weighted = (d) => tabulate(d.length, d.length, (i, j) => (i === j ? d[i] : 0));
  const overTiles = (matrix, term) =>
    sum(
      tabulate(matrix.length / tile.rows, matrix[0].length / tile.cols, (i, j) => {
        const columns = (row) => row.slice(j * tile.cols, (j + 1) * tile.cols);
        return term(matrix.slice(i * tile.rows, (i + 1) * tile.rows).map(columns), weighted(columns(state.d)));
      }).flat(),
    );
  const curvatures = {
    a: ({ s, b }) => overTiles(times(s, b), (u, d) => norm(times(u, d, flip(u)))),
    b: ({ a, s }) => overTiles(times(a, s), (v, d) => norm(times(flip(v), v)) * norm(d)),
    s: ({ a, b, d }) => norm(times(flip(a), a)) * norm(times(b, weighted(d), flip(b))),
  };
  return () => {
    for (const [name, isFree] of Object.entries(freeEntries(state, tile))) {
      const [gradient, curvature] = [gradientsOf(state)[name], curvatures[name](state)];
      state[name] = state[name].map((row, i) =>
        row.map((value, j) => (isFree(i, j) ? value - gradient[i][j] / curvature : 0)),
      );
    }
  };
}
