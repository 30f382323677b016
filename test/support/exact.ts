// Slow, exact answers in float64 for the refitting and low-rank methods.
import { flip, minus, solveSystem, sum, tabulate, times } from './plain';

export const squares = (a) => sum(a.flat().map((value) => value ** 2));

/** tr((W − Ŵ) H (W − Ŵ)ᵀ) */
export function plainLoss(weight, compressed, gram) {
  const error = minus(weight, compressed);
  return sum(times(error, gram).map((row, i) => sum(row.map((value, j) => value * error[i][j]))));
}

export const pick = (a, rows, cols) => rows.map((i) => cols.map((j) => a[i][j]));

export function damped(gram, damping) {
  const mean = sum(gram.map((row, j) => row[j])) / gram.length;
  return gram.map((row, i) => row.map((value, j) => value + (i === j ? damping * mean : 0)));
}

/** Each row solves H[I,I] w'_I = (H w)_I on its kept inputs I. */
export function exactRefit(weight, gram, kept) {
  const cols = gram.length;
  return times(weight, gram).map((pull, i) => {
    const inputs = [...pull.keys()].filter((j) => kept[i * cols + j]);
    const solved = solveSystem(
      pick(gram, inputs, inputs),
      inputs.map((j) => pull[j]),
    );
    return pull.map((_, j) => solved[inputs.indexOf(j)] ?? 0);
  });
}

/** K with K Kᵀ = H. */
export function plainCholesky(gram) {
  const lower = tabulate(gram.length, gram.length, () => 0);
  for (const [i, row] of lower.entries()) {
    for (let j = 0; j <= i; j++) {
      const rest = gram[i][j] - sum(row.slice(0, j).map((value, k) => value * lower[j][k]));
      row[j] = i === j ? Math.sqrt(rest) : rest / lower[j][j];
    }
  }
  return lower;
}

/** In falling order, by one-sided Jacobi rotations. */
export function singularValues(a) {
  const rows = a.length <= a[0].length ? a.map((row) => [...row]) : flip(a);
  const dot = (x, y) => x.reduce((total, value, k) => total + value * y[k], 0);
  for (let sweep = 0; sweep < 10; sweep++) {
    for (const [i, x] of rows.entries()) {
      for (const y of rows.slice(i + 1)) {
        const angle = Math.atan2(2 * dot(x, y), dot(x, x) - dot(y, y)) / 2;
        const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
        for (let k = 0; k < x.length; k++) [x[k], y[k]] = [cos * x[k] + sin * y[k], cos * y[k] - sin * x[k]];
      }
    }
  }
  return rows.map((row) => Math.sqrt(dot(row, row))).sort((x, y) => y - x);
}

/** What the best approximation of that rank leaves, squared. */
export const tailEnergy = (a, rank) =>
  sum(
    singularValues(a)
      .slice(rank)
      .map((value) => value ** 2),
  );

export const offMask = ({ core, mask }) => [...core.data].filter((value, i) => !mask.kept[i] && value !== 0);

/** A monitor that asks for a stop once `count` losses have been reported. */
export function stoppingAfter(count) {
  const curve = [];
  return { curve, monitor: { loss: (_, value) => curve.push(value), shouldStop: () => curve.length >= count } };
}
