// The sweep of SparseGPT and GPTQ: fix one column after another, and move its error onto those still to come.
import type { Monitor } from '../base/monitor';
import { copyOf, type Matrix, type Shape, zeros } from '../linalg/matrix';
import { type Pruning, type Rounding, sweepKernels } from '../linalg/sweep';
import type { Cost } from './method';
import { SWEEP_BLOCK, type SweepFactor } from './sweep-factor';

export interface SweepPlan {
  readonly pruning?: Pruning;
  readonly rounding?: Rounding;
  /** Sees the updated weights of each block before it is swept, and may then write its part of the mask. */
  enterBlock?(current: Matrix, start: number): void;
}

/** The weights of inputs that never fire are zeroed, as in the authors' code; a copy only if there are any. */
export function withoutColumns(weight: Matrix, columns: readonly number[]): Matrix {
  if (columns.length === 0) return weight;
  const cleared = copyOf(weight);
  for (let i = 0; i < weight.rows; i++) for (const j of columns) cleared.data[i * weight.cols + j] = 0;
  return cleared;
}

/** Returns target − result, and its loss tr(change · H · changeᵀ) under the damped H. */
export function sweep(
  target: Matrix,
  factor: SweepFactor,
  { pruning, rounding, enterBlock }: SweepPlan,
  monitor: Monitor,
): { change: Matrix; loss: number } {
  const { rows, cols } = target;
  const { catchUp, sweepBlock } = sweepKernels();
  const change = zeros(rows, cols);
  const buffer = new Float32Array(rows * factor.blocks[0].end);
  let loss = 0;
  for (const { start, end } of factor.blocks) {
    monitor.progress((start / cols) ** 2);
    const current = { rows, cols: end - start, data: buffer.subarray(0, rows * (end - start)) };
    catchUp(current, target, change, factor.matrix, start);
    enterBlock?.(current, start);
    loss += sweepBlock(change, current, target, factor.matrix, start, pruning, rounding);
  }
  return { change, loss };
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
