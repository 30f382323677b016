import { type Outcome, resultsInOrder } from './outcome';

type Cell = string | number | undefined;

const HEADER = 'name,block,role,rows,cols,method,structure,sparsity,error,errorKind,bitsPerWeight,seconds';

/** A spreadsheet would run text that starts like a formula; after an apostrophe it stays text. */
function field(cell: Cell): string {
  if (typeof cell !== 'string') return String(cell ?? '');
  const inert = /^([\t\r\n]|\s*[=+\-@＝＋－＠])/.test(cell) ? `'${cell}` : cell;
  return /[",;\s]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

/** A row for each result. A comparison adds the tensors that differ in other ways, with how under `method`. */
export function csvOf(outcome: Outcome): string {
  const rows = resultsInOrder(outcome).map(([{ name, block, role, rows, cols }, layer]): Cell[] => {
    const { method, structure, sparsity, error, errorKind, bitsPerWeight, seconds } = layer;
    return [name, block, role, rows, cols, method, structure, sparsity, error, errorKind, bitsPerWeight, seconds];
  });
  for (const { name, status, other } of outcome.comparison?.tensors ?? []) {
    const tensor = other ?? outcome.model.tensors.find((candidate) => candidate.name === name);
    if (status === 'same' || outcome.layers.has(name)) continue;
    rows.push([name, tensor?.block, tensor?.role, tensor?.rows, tensor?.cols, status, ...Array(6).fill(undefined)]);
  }
  return [HEADER, ...rows.map((row) => row.map(field).join(','))].map((line) => `${line}\r\n`).join('');
}
