// Representation mutual information (LoSA, Huang et al., 2025): blocks whose inputs resemble those of the other blocks
// are redundant, and are pruned more. As in the authors' code, a whole sequence is one sample and samples are centred.
import { gramOf } from '../linalg/dense';
import { type Matrix, type Matrix64, toFloat64 } from '../linalg/matrix';

/** With two samples, every pair of blocks has the similarity 1. */
export const FEWEST_RMI_SAMPLES = 3;
const HIGHEST_SPARSITY = 0.99;

const dot = (a: Float64Array, b: Float64Array): number => a.reduce((sum, value, i) => sum + value * b[i], 0);

/** J F Fᵀ J at a norm of 1, [samples, samples]: all that is kept of a block's input F, [samples, tokens · width]. */
export function centredKernel(inputs: Matrix): Matrix64 {
  const centred = toFloat64(inputs);
  const { rows, cols, data } = centred;
  const mean = new Float64Array(cols);
  for (let i = 0; i < rows; i++) for (let j = 0; j < cols; j++) mean[j] += data[i * cols + j] / rows;
  for (let i = 0; i < rows; i++) for (let j = 0; j < cols; j++) data[i * cols + j] -= mean[j];
  const kernel = gramOf(centred, 'rows');
  const norm = Math.sqrt(dot(kernel.data, kernel.data));
  return { ...kernel, data: kernel.data.map((value) => (norm > 0 ? value / norm : 0)) };
}

/** The normalized HSIC of Eq. 6, from 0 to 1. */
export function similarity(a: Matrix64, b: Matrix64): number {
  return dot(a.data, b.data);
}

/** For each block, the sum of its similarities to the others. Its importance is exp(−redundancy). */
export function redundancies(kernels: readonly Matrix64[]): number[] {
  return kernels.map((own, i) => kernels.reduce((sum, other, j) => (i === j ? sum : sum + similarity(own, other)), 0));
}

/** How far a block may be from the mean sparsity. Eq. 5 has no bound; these are those of the authors' code. */
function spreadAt(sparsity: number): number {
  return sparsity <= 0.5 ? 0.01 : sparsity <= 0.6 ? 0.02 : 0.03;
}

function mostRedundantFirst(redundancy: readonly number[]): number[] {
  return [...redundancy.keys()].sort((a, b) => redundancy[b] - redundancy[a]);
}

interface RmiSpread {
  readonly delta?: number;
  /** The weights in each block, so that blocks of unequal size still meet the budget. */
  readonly sizes?: readonly number[];
}

/** The exact solution of Eq. 5: all blocks start at the lower bound, and the most redundant are raised to the upper. */
export function rmiSparsities(
  redundancy: readonly number[],
  sparsity: number,
  { delta = spreadAt(sparsity), sizes = redundancy.map(() => 1) }: RmiSpread = {},
): number[] {
  const lowest = Math.max(0, sparsity - delta);
  const highest = Math.max(sparsity, Math.min(HIGHEST_SPARSITY, sparsity + delta));
  const sparsities = redundancy.map(() => lowest);
  let missing = (sparsity - lowest) * sizes.reduce((sum, size) => sum + size, 0);
  for (const block of mostRedundantFirst(redundancy)) {
    const raise = Math.max(0, Math.min(highest - lowest, missing / sizes[block]));
    sparsities[block] += raise;
    missing -= raise * sizes[block];
  }
  // Without the last bits of rounding, which could cost a row one more weight.
  return sparsities.map((value) => Number(value.toFixed(12)));
}

/**
 * The N of N:M for each block: one less for the most redundant, one more for as many of the least. The paper gives no
 * count. Ours moves as many weights as `rmiSparsities` would, and at least one block each way.
 */
export function rmiKeptPerGroup(
  redundancy: readonly number[],
  { keep, of }: { readonly keep: number; readonly of: number },
): number[] {
  const half = Math.floor(redundancy.length / 2);
  const moved =
    keep > 1 && keep < of ? Math.min(half, Math.max(1, Math.round(half * of * spreadAt(1 - keep / of)))) : 0;
  const order = mostRedundantFirst(redundancy);
  return redundancy.map((_, block) => {
    const rank = order.indexOf(block);
    return keep - Number(rank < moved) + Number(rank >= order.length - moved);
  });
}
