// The greedy loop of ExactOBS and OBQ (native/src/greedy.rs), and the solve that gives its weights.
import { addon, threadCount } from './addon';
import { NotPositiveDefinite } from './dense';
import type { CodeRange, Levels } from './levels';
import { type Floats, type Matrix, type Matrix64, paddedLength, rowsOf, zeros, zerosLike } from './matrix';

/** The kernel packs an input's number into 16 bits. */
export const WIDEST_GREEDY_ROW = 2 ** 16;

/** How many entries of a row's matrix one call may update, so that it ends in a fraction of a second. */
const ENTRIES_PER_CALL = 1e8;

export interface GreedyRule {
  /** How many consecutive weights go together as one unit. */
  readonly unit?: number;
  /** Takes only `remove` of every `group` weights. */
  readonly quota?: { readonly group: number; readonly remove: number };
  /** Weights are fixed at zero, or on these levels, whose tiles are one row high. */
  readonly grid?: { readonly codes: Uint8Array; readonly levels: Levels; readonly range: CodeRange };
}

export interface Trace {
  /** Laid out as `losses`: the unit that each step takes. */
  readonly order: Int32Array;
  /** [out, steps]: by how much each step raises (w − ŵ) H (w − ŵ)ᵀ. */
  readonly losses: Matrix;
}

type Advance = (
  matrices: Matrix<Floats>,
  weights: Matrix<Floats>,
  inverse: Matrix<Floats>,
  job: object,
  rounds: number,
) => boolean;

const kernels = addon<{
  advanceGreedy32: Advance;
  advanceGreedy64: Advance;
  solveOnSupport(b: Matrix64, a: Matrix64, support: Uint8Array, wanted: number): boolean;
}>;

/** Runs every row to its end in the precision of H⁻¹, one row per thread at a time. Throws NotPositiveDefinite. */
export function greedyTrace(
  weight: Matrix,
  inverse: Matrix<Floats>,
  { unit = 1, quota, grid }: GreedyRule,
  progress: (fraction: number) => void,
): Trace {
  const { rows, cols } = weight;
  const steps = quota ? (cols / quota.group) * quota.remove : cols / unit;
  const [order, losses] = [new Int32Array(rows * steps), zeros(rows, steps)];
  const advance = inverse.data instanceof Float64Array ? kernels().advanceGreedy64 : kernels().advanceGreedy32;
  const slots = Math.min(rows, threadCount());
  const matrices = zerosLike(inverse, slots * cols, paddedLength(cols));
  const weights = zerosLike(inverse, slots, cols);
  const inputs = new Int32Array(slots * cols);
  for (let top = 0; top < rows && steps > 0; top += slots) {
    const end = Math.min(rows, top + slots);
    const count = end - top;
    const counts = new Int32Array(2 * count);
    const job = {
      weights: rowsOf(weight, top, end),
      unit,
      group: quota?.group ?? 0,
      remove: quota?.remove ?? 0,
      grid: grid && {
        codes: grid.codes.subarray(top * cols, end * cols),
        levels: rowsOf(grid.levels.table, top, end),
        groups: grid.levels.groups,
        range: grid.range,
      },
      order: { rows: count, cols: steps, data: order.subarray(top * steps, end * steps) },
      losses: rowsOf(losses, top, end),
      inputs: inputs.subarray(0, count * cols),
      counts,
    };
    // Every round takes the same number of steps, so the rows finish together.
    while (counts[0] < steps) {
      progress((top + (count * counts[0]) / steps) / rows);
      const rounds = Math.ceil(ENTRIES_PER_CALL / cols ** 2);
      if (!advance(rowsOf(matrices, 0, count * cols), rowsOf(weights, 0, count), inverse, job, rounds)) {
        throw new NotPositiveDefinite(0);
      }
    }
  }
  return { order, losses };
}

/** Replaces each row b by the x that is zero where `support` is not `wanted`, and elsewhere solves x · a = b. */
export function solveOnSupport(b: Matrix64, a: Matrix64, support: Uint8Array, wanted: 0 | 1): Matrix64 {
  if (!kernels().solveOnSupport(b, a, support, wanted)) throw new NotPositiveDefinite(0);
  return b;
}
