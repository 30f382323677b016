// What the sparse plus low-rank methods share.
import { transpose } from '../linalg/dense';
import { type Shape, zeros } from '../linalg/matrix';
import { type Svd, scaledRight } from '../linalg/svd';
import type { Job } from './method';
import type { LowRank } from './result';

/** B = U and A = Σ Vᵀ. */
export function factorsOf(svd: Svd): LowRank {
  return { left: transpose(svd.left), right: scaledRight(svd) };
}

export function noFactors({ rows, cols }: Shape): LowRank {
  return { left: zeros(rows, 0), right: zeros(0, cols) };
}

/**
 * No rank exceeds the shorter side. A paper's default is meant for wide layers: where its factors would be as
 * large as the layer itself, it falls to a quarter of that side.
 */
export function cappedRank({ rows, cols }: Shape, rank: number, paperRank?: number): number {
  const side = Math.min(rows, cols);
  return rank === paperRank && rank * (rows + cols) >= rows * cols ? Math.floor(side / 4) : Math.min(rank, side);
}

/** `cappedRank`, with a warning if it caps. */
export function rankFor({ layer, monitor }: Job<unknown>, rank: number, paperRank?: number): number {
  const capped = cappedRank(layer, rank, paperRank);
  if (capped < rank) {
    monitor.warn(`Rank ${rank} is too large for a ${layer.rows} × ${layer.cols} layer, so it was capped at ${capped}.`);
  }
  return capped;
}
