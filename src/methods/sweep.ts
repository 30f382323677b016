// The sweep of SparseGPT and GPTQ: fix one column after another, and move its error onto those still to come.
import type { Monitor } from '../base/monitor';
import { decodeInto } from '../linalg/levels';
import { copyOf, type Matrix, type Shape, zeros } from '../linalg/matrix';
import { type Pruning, type Rounding, SWEEP_LANES, sweepKernels } from '../linalg/sweep';
import type { Cost } from './method';
import { SWEEP_BLOCK, type SweepFactor } from './sweep-factor';

export interface SweepPlan {
  readonly pruning?: Pruning;
  readonly rounding?: Rounding;
  /** Sees w / U_jj of each block's updated weights before it is swept, and may then write its part of the mask. */
  enterBlock?(scores: Matrix, start: number): void;
}

/** The weights of inputs that never fire are zeroed, as in the authors' code; a copy only if there are any. */
export function withoutColumns(weight: Matrix, columns: readonly number[]): Matrix {
  if (columns.length === 0) return weight;
  const cleared = copyOf(weight);
  for (let i = 0; i < weight.rows; i++) for (const j of columns) cleared.data[i * weight.cols + j] = 0;
  return cleared;
}

function frontOf(buffer: Float32Array, rows: number, cols: number): Matrix {
  return { rows, cols, data: buffer.subarray(0, rows * cols) };
}

/** Returns the result, and its loss tr(D H Dᵀ) for D = target − result and the damped H. */
export function sweep(
  target: Matrix,
  factor: SweepFactor,
  { pruning, rounding, enterBlock }: SweepPlan,
  monitor: Monitor,
): { core: Matrix; loss: number } {
  const { rows, cols } = target;
  const { catchUp, scoreBlock, sweepBlock, finishSweep } = sweepKernels();
  const tiles = Math.ceil(rows / SWEEP_LANES);
  const change = zeros(tiles, cols * SWEEP_LANES);
  const size = tiles * SWEEP_LANES * factor.blocks[0].end;
  const [block, blockScores] = [new Float32Array(size), new Float32Array(enterBlock ? size : 0)];
  let loss = 0;
  for (const { start, end } of factor.blocks) {
    monitor.progress((start / cols) ** 2);
    const current = frontOf(block, tiles, (end - start) * SWEEP_LANES);
    catchUp(change, current, target, factor.matrix, start);
    if (enterBlock) {
      const scores = frontOf(blockScores, rows, end - start);
      scoreBlock(scores, current, factor.pivots.subarray(start, end));
      enterBlock(scores, start);
    }
    loss += sweepBlock(change, current, rows, factor.matrix, start, pruning, rounding);
  }
  const core = frontOf(change.data, rows, cols);
  if (rounding) decodeInto(core, rounding.codes, { table: rounding.levels, tileRows: 1, groups: rounding.groups });
  else finishSweep(change, target);
  // A result owns all of its buffer.
  return { core: rows % SWEEP_LANES === 0 ? core : copyOf(core), loss };
}

/** The share of the work that goes into the factorization. */
export function factorShare({ rows, cols }: Shape): number {
  return cols / (cols + 3 * rows);
}

/** Of a factorization and one sweep. */
export function sweepCost({ rows, cols }: Shape): Cost {
  return {
    flops: 1.2 * (cols / 3 + rows) * cols ** 2 + SWEEP_BLOCK * cols * (4 * cols + 10 * rows),
    bytes: 4 * cols ** 2 + 10 * rows * cols,
  };
}
