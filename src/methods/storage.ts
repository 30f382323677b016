// What a result costs to store: values, mask or indices, scales and factors.
import { indexBits } from '../linalg/bits';
import type { Matrix } from '../linalg/matrix';
import { type Compressed, type Grid, keptCount, type MaskLayout } from './result';

const SCALE_BITS = 16;

/** One bit for each unit that can be removed, or the index of each kept one, whichever is smaller. */
function maskBits(layout: MaskLayout, core: Matrix, kept: number): number {
  const weights = core.data.length;
  if (layout.kind === 'n:m') return Math.min(weights, kept * indexBits(layout.of));
  if (layout.kind === 'structured') return core.cols / layout.size;
  const size = layout.kind === 'block' ? layout.size : 1;
  return Math.min(weights / size, (kept / size) * indexBits(weights / size));
}

function valuesBits(count: number, grid: Grid | undefined, valueBits: number): number {
  if (!grid) return count * valueBits;
  const perTile = SCALE_BITS + (grid.zeroPoints ? grid.bits : 0) + (grid.offsets ? SCALE_BITS : 0);
  const groupIndex = (grid.columnGroups?.length ?? 0) * indexBits(grid.scales.cols);
  return count * grid.bits + grid.scales.data.length * perTile + groupIndex;
}

/** `valueBits` is the width of a value that is not quantized: 32 in a float32 checkpoint, else 16. */
export function bitsPerWeight(result: Compressed, valueBits: number): number {
  const { core, mask, grid, wrappers, lowRank } = result;
  const kept = keptCount(result);
  let bits = valuesBits(kept, grid, valueBits);
  if (mask) bits += maskBits(mask.layout, core, kept);
  if (wrappers) bits += (wrappers.left.data.length + wrappers.right.data.length) * valueBits;
  if (lowRank) {
    bits += valuesBits(lowRank.left.data.length, lowRank.leftGrid, valueBits);
    bits += valuesBits(lowRank.right.data.length, lowRank.rightGrid, valueBits);
  }
  return bits / core.data.length;
}
