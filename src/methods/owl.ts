// OWL (Yin et al., 2023): blocks with more outliers among their Wanda scores are pruned less.
import type { Matrix } from '../linalg/matrix';
import { wandaScores } from './wanda';

const HIGHEST_SPARSITY = 0.99;

/** A weight with the diagonal of its Gram matrix in the dense model. */
export interface ScoredLayer {
  readonly weight: Matrix;
  readonly diagonal: Float64Array;
}

/**
 * The share of a block's pooled scores that lies above `multiple` times their mean. Each layer is read twice, so
 * that only one is in memory. All diagonals must be sums over the same tokens.
 */
export function outlierShare<Layer>(
  layers: readonly Layer[],
  read: (layer: Layer) => ScoredLayer,
  multiple = 5,
): number {
  const scoresOf = (layer: Layer): Float32Array => {
    const { weight, diagonal } = read(layer);
    return wandaScores(weight, diagonal).data;
  };
  let [sum, count, outliers] = [0, 0, 0];
  for (const layer of layers) {
    const scores = scoresOf(layer);
    for (let i = 0; i < scores.length; i++) sum += scores[i];
    count += scores.length;
  }
  const threshold = (multiple * sum) / count;
  for (const layer of layers) {
    const scores = scoresOf(layer);
    for (let i = 0; i < scores.length; i++) if (scores[i] > threshold) outliers++;
  }
  return count > 0 ? outliers / count : 0;
}

/** The shares, stretched to span `width` and moved to a mean of zero. */
function offsetsOf(shares: readonly number[], width: number, sizes?: readonly number[]): number[] {
  const range = Math.max(...shares) - Math.min(...shares);
  const weights = sizes ?? shares.map(() => 1);
  const total = weights.reduce((sum, weight) => sum + weight, 0);
  const mean = shares.reduce((sum, share, block) => sum + share * weights[block], 0) / total;
  return shares.map((share) => (range > 0 ? (width * (share - mean)) / range : 0));
}

export interface OwlSpread {
  readonly lambda?: number;
  /** The weights in each block, so that blocks of unequal size still meet the budget. */
  readonly sizes?: readonly number[];
}

/** One sparsity per block, spanning 2 λ around `sparsity`; less where that would leave the range 0 to 0.99. */
export function owlSparsities(
  shares: readonly number[],
  sparsity: number,
  { lambda = 0.08, sizes }: OwlSpread = {},
): number[] {
  const offsets = offsetsOf(shares, 2 * lambda, sizes);
  const room = (offset: number): number => (offset > 0 ? sparsity : Math.max(0, HIGHEST_SPARSITY - sparsity));
  const shrink = Math.min(1, ...offsets.map((offset) => (offset === 0 ? 1 : room(offset) / Math.abs(offset))));
  return offsets.map((offset) => Math.max(0, sparsity - shrink * offset));
}

/** The N of N:M for each block, from 1 to M. Rounding can move the average away from `keep`. */
export function owlKeptPerGroup(
  shares: readonly number[],
  { keep, of }: { readonly keep: number; readonly of: number },
  { lambda = 2, sizes }: OwlSpread = {},
): number[] {
  return offsetsOf(shares, lambda, sizes).map((offset) => {
    const shift = Math.sign(offset) * Math.round(Math.abs(offset));
    return Math.min(of, Math.max(1, keep + shift));
  });
}
