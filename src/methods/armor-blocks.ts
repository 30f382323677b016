// The block sizes of ARMOR's A and B, which make the rows and the columns of a tile.
import type { Shape } from '../linalg/matrix';
import { undivided } from './pattern';

const PAPER_OVERHEAD = 0.05;
/** Smaller blocks gain almost nothing, so they are chosen only where no other fits. */
const SMALLEST = 4;

/** The parameters of A and B as a share of the layer's. */
export function overheadOf(layer: Shape, tile: Shape): number {
  return tile.rows / layer.cols + tile.cols / layer.rows;
}

function commonDivisor(a: number, b: number): number {
  return b === 0 ? a : commonDivisor(b, a % b);
}

/**
 * The tile with the overhead nearest the paper's. Its width is the pattern's group times a power of two, which
 * vectors fill; its height is the same, or as much of it as divides the layer.
 */
export function fittingTile(layer: Shape, group: number, height?: number): Shape {
  const tileOf = (cols: number): Shape => ({ rows: height ?? commonDivisor(layer.rows, cols), cols });
  const distance = (tile: Shape): number => Math.abs(overheadOf(layer, tile) - PAPER_OVERHEAD);
  let best = tileOf(group);
  for (let cols = 2 * group; layer.cols % cols === 0; cols *= 2) {
    if (cols <= SMALLEST || distance(tileOf(cols)) < distance(best)) best = tileOf(cols);
  }
  return best;
}

/** Why the tile does not fit the layer, with sizes that do. `square` says that one size must serve both sides. */
export function misfitOf(layer: Shape, tile: Shape, group: number, square: boolean): string | undefined {
  const misfit = undivided('the block size', tile.cols, square ? [layer.rows, layer.cols] : [layer.cols], group);
  return misfit ?? undivided('the output block size', tile.rows, [layer.rows]);
}
