// Wanda (Sun, Liu, Bair and Kolter, 2023): in each row, remove the weights of smallest |W| · ‖x‖.
import * as z from 'zod';
import { maskInPlace, scaleColumnsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix, rowsOf } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import { defineMethod, HALF_SPARSE, patternOf } from './method';
import { maskFromScores } from './pattern';
import type { Mask } from './result';

const LARGEST_SHARE = 0.8;
const TOLERANCE = 0.001;

/** |W_ij| · √H_jj */
export function wandaScores(weight: Matrix, diagonal: Float64Array): Matrix {
  const scores = scaleColumnsInPlace(copyOf(weight), diagonal.map(Math.sqrt));
  for (let i = 0; i < scores.data.length; i++) scores.data[i] = Math.abs(scores.data[i]);
  return scores;
}

function runningSums(row: Float32Array): Float64Array {
  const sums = new Float64Array(row).sort();
  for (let j = 1; j < sums.length; j++) sums[j] += sums[j - 1];
  return sums;
}

function countWithinShare(sums: Float64Array, share: number): number {
  const limit = share * sums[sums.length - 1];
  const count = sums.findIndex((sum) => sum > limit);
  return count < 0 ? sums.length : count;
}

/** Every row gives up the same share of its total score, which is bisected until the sparsity is near. */
function maskByScoreShare(scores: Matrix, sparsity: number): Mask {
  const rows = Array.from({ length: scores.rows }, (_, i) => rowsOf(scores, i, i + 1));
  const sums = rows.map((row) => runningSums(row.data));
  let [low, high] = [0, LARGEST_SHARE];
  let counts: number[];
  for (;;) {
    const share = (low + high) / 2;
    counts = sums.map((row) => countWithinShare(row, share));
    const excess = counts.reduce((sum, count) => sum + count, 0) / scores.data.length - sparsity;
    if (Math.abs(excess) <= TOLERANCE || high - low < TOLERANCE) break;
    if (excess > 0) high = share;
    else low = share;
  }
  const kept = new Uint8Array(scores.data.length);
  for (const [i, row] of rows.entries()) {
    keepLargest(row, row.cols, counts[i], kept.subarray(i * row.cols, (i + 1) * row.cols));
  }
  return { kept, layout: { kind: 'unstructured' } };
}

export const wanda = defineMethod({
  id: 'wanda',
  title: 'Wanda',
  summary: 'Removes the weights that are smallest once scaled by the size of their input.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE },
  options: z.object({
    equalScoreShare: z
      .boolean()
      .default(false)
      .describe('Remove the same share of score from each row, not the same count. The sparsity is then approximate.'),
  }),
  needs: () => 'norms',
  produces: () => ['mask'],
  refuse: (_, { pattern, options }) =>
    options.equalScoreShare && pattern?.kind === 'n:m' ? 'equalScoreShare cannot make an N:M pattern' : undefined,
  cost: ({ rows, cols }, { options }) => ({
    flops: (options.equalScoreShare ? 20_000 : 900) * rows * cols,
    bytes: (options.equalScoreShare ? 17 : 9) * rows * cols,
  }),
  run(job) {
    const pattern = patternOf(job);
    const scores = wandaScores(job.weight, job.statistics.diagonal);
    const mask =
      job.options.equalScoreShare && pattern.kind === 'unstructured'
        ? maskByScoreShare(scores, pattern.sparsity)
        : maskFromScores(scores, pattern, 'row');
    return { core: maskInPlace(copyOf(job.weight), mask.kept), mask };
  },
});
