import { BLOCK_LENGTH, emptyBlocks, fitInPlace, RECODABLE } from '../../formats/gguf/blocks';
import type { Shape } from '../../linalg/matrix';
import { denseOf, type Grid } from '../../methods/result';
import type { ExportJob } from './layout';

/** Blocks that take each one's scale from the tile in which it starts. */
function blocksOnGrid(dtype: string, grid: Grid, { rows, cols }: Shape): Uint8Array {
  const across = cols / BLOCK_LENGTH;
  const scales = new Float32Array(rows * across);
  const offsets = new Float32Array(rows * across);
  for (let block = 0; block < scales.length; block++) {
    const down = Math.floor(block / across / grid.tile.rows);
    const tile = down * grid.scales.cols + Math.floor(((block % across) * BLOCK_LENGTH) / grid.tile.cols);
    scales[block] = grid.scales.data[tile];
    offsets[block] = grid.offsets?.[tile] ?? -scales[block] * (grid.zeroPoints?.[tile] ?? 2 ** (grid.bits - 1));
  }
  return emptyBlocks(dtype, scales, offsets);
}

/**
 * The tensor's result in blocks of `dtype`, if they can hold it exactly: under its grid's scales or, as after
 * masking, under those that the checkpoint stores.
 */
export function exactBlocks({ model, results }: ExportJob, name: string, dtype: string): Uint8Array | undefined {
  if (!RECODABLE.includes(dtype)) return undefined;
  const result = results.get(name);
  const values = denseOf(result).data;
  const onGrid = result.grid && blocksOnGrid(dtype, result.grid, result.core);
  if (onGrid && fitInPlace(onGrid, dtype, values)) return onGrid;
  const stored = model.checkpoint.storedAs?.(name)?.[0];
  if (stored?.dtype !== dtype) return undefined;
  const blocks = stored.file.readInto(new Uint8Array(stored.bytes), stored.offset);
  return fitInPlace(blocks, dtype, values) ? blocks : undefined;
}
