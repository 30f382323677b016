// Quadratic forms per group of q consecutive rows, whose q × q blocks are stacked into [rows, q] (native/src/groups.rs).
import { addon } from './addon';
import { NotPositiveDefinite } from './dense';
import { type Matrix64, zeros64 } from './matrix';

const kernels = addon<{
  downdateBlocks(blocks: Matrix64, a: Matrix64, b: Matrix64): void;
  groupEnergies(energies: Float64Array, x: Matrix64, blocks: Matrix64, groups: Int32Array): void;
}>;

export function diagonalBlocks(a: Matrix64, size: number): Matrix64 {
  const blocks = zeros64(a.rows, size);
  for (let i = 0; i < a.rows; i++) {
    const start = i * a.cols + i - (i % size);
    blocks.data.set(a.data.subarray(start, start + size), i * size);
  }
  return blocks;
}

/** Subtracts the diagonal blocks of a bᵀ. */
export function downdateBlocks(blocks: Matrix64, a: Matrix64, b: Matrix64): Matrix64 {
  kernels().downdateBlocks(blocks, a, b);
  return blocks;
}

/** tr(Xᵀ block⁻¹ X) for the rows X of each of `groups`. Throws NotPositiveDefinite. */
export function groupEnergies(x: Matrix64, blocks: Matrix64, groups: Iterable<number>): Float64Array {
  const indices = Int32Array.from(groups);
  const energies = new Float64Array(indices.length);
  kernels().groupEnergies(energies, x, blocks, indices);
  const failed = energies.findIndex(Number.isNaN);
  if (failed >= 0) throw new NotPositiveDefinite(indices[failed] * blocks.cols);
  return energies;
}
