import { addon } from './addon';
import type { Matrix } from './matrix';

const kernels = addon<{
  selectSegments(kept: Uint8Array, scores: Matrix, segment: number, remove: number): void;
}>;

/**
 * A mask with 0 at the `remove` smallest |scores| of every run of `segment` consecutive entries, and 1
 * elsewhere. Among equal scores the lower index is removed first.
 */
export function keepLargest(
  scores: Matrix,
  segment: number,
  remove: number,
  kept: Uint8Array = new Uint8Array(scores.data.length),
): Uint8Array {
  kernels().selectSegments(kept, scores, segment, remove);
  return kept;
}
