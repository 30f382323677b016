// Float64 matrices as arrays of rows, with the plainest loops: the references that kernels are checked against.

export function tabulate(rows, cols, entry) {
  const table = [];
  for (let i = 0; i < rows; i++) {
    table.push([]);
    for (let j = 0; j < cols; j++) table[i].push(entry(i, j));
  }
  return table;
}

export const sum = (values) => values.reduce((total, value) => total + value, 0);

export const flip = (a) => tabulate(a[0].length, a.length, (i, j) => a[j][i]);

export const times = (...factors) =>
  factors.reduce((a, b) =>
    tabulate(a.length, b[0].length, (i, j) => {
      let total = 0;
      for (let k = 0; k < b.length; k++) total += a[i][k] * b[k][j];
      return total;
    }),
  );

export const minus = (a, b) => a.map((row, i) => row.map((value, j) => value - b[i][j]));

/** The whole matrix of blocks that are stacked into [size, b]. */
export const blockDiagonal = ({ rows, cols, data }) =>
  tabulate(rows, rows, (i, j) => (Math.floor(i / cols) === Math.floor(j / cols) ? data[i * cols + (j % cols)] : 0));

/** x with a x = b, by Gauss-Jordan elimination, for a positive definite a. */
export function solveSystem(a, b) {
  const rows = a.map((row, i) => [...row, b[i]]);
  for (const [k, pivot] of rows.entries()) {
    for (const row of rows.filter((other) => other !== pivot)) {
      const factor = row[k] / pivot[k];
      for (let j = 0; j < row.length; j++) row[j] -= factor * pivot[j];
    }
  }
  return rows.map((row, i) => row.at(-1) / row[i]);
}
