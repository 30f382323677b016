// What LoSA decides in each round: the mean sparsity, the blocks' errors and ranks, and the adapter's size.
import type { Random } from '../base/random';
import { range } from '../base/range';
import { multiplyInto } from '../linalg/dense';
import { columnSquares, maskInPlace, subtract } from '../linalg/elementwise';
import { copyOf, type Matrix, submatrix } from '../linalg/matrix';
import type { Compressed, LowRank } from './result';
import { factorGradients, freshFactors, type Parametrized } from './training/trainable';

/** c, whatever the rank, as in the authors' code. */
const ADAPTER_SCALE = 2;

/** Θ_t, for `round` from 1 to `rounds`. */
export function meanSparsityAt(target: number, round: number, rounds: number, power = 3): number {
  return target * (1 - (1 - round / rounds) ** power);
}

/** The mean over channels of Σ (Y − Y′)² / Σ Y², for outputs as [tokens, channels]. */
export function blockError(dense: Matrix, pruned: Matrix): number {
  const [lost, totals] = [columnSquares(subtract(dense, pruned)), columnSquares(dense)];
  const shares = [...totals].flatMap((total, channel) => (total > 0 ? [lost[channel] / total] : []));
  return shares.reduce((sum, share) => sum + share, 0) / Math.max(1, shares.length);
}

function roundToEven(value: number): number {
  const rounded = Math.round(value);
  return rounded - value === 0.5 && rounded % 2 !== 0 ? rounded - 1 : rounded;
}

/** Eq. 7, then the authors' clamp and their one pass toward the budget, which it may therefore miss. */
export function ranksByError(errors: readonly number[], meanRank: number, mostRank: number): number[] {
  const meanError = errors.reduce((sum, error) => sum + error, 0) / errors.length;
  const ranks = errors.map((error) =>
    Math.max(1, Math.min(mostRank, meanError > 0 ? roundToEven((meanRank * error) / meanError) : meanRank)),
  );
  const excess = ranks.reduce((sum, rank) => sum + rank - meanRank, 0);
  const movable = range(errors.length)
    .filter((block) => (excess > 0 ? ranks[block] > 1 : ranks[block] < mostRank))
    .sort((a, b) => Math.sign(excess) * (errors[a] - errors[b]));
  for (const block of movable.slice(0, Math.abs(excess))) ranks[block] -= Math.sign(excess);
  return ranks;
}

/** Keeps the leading part of the factors, or adds random rows to A and zero columns to B. */
export function resized({ left, right }: LowRank, rank: number, random: Random): LowRank {
  const fresh = freshFactors({ rows: left.rows, cols: right.cols }, rank, random);
  const staying = range(Math.min(rank, left.cols));
  fresh.right.data.set(submatrix(right, staying, undefined).data);
  for (let row = 0; row < left.rows; row++)
    fresh.left.data.set(left.data.subarray(row * left.cols).subarray(0, staying.length), row * rank);
  return fresh;
}

function plusFactors(values: Matrix, { left, right }: LowRank, alpha: number): Matrix {
  const sum = copyOf(values);
  return left.cols === 0 ? sum : multiplyInto(sum, left, right, { alpha, accumulate: true });
}

/** P ∘ (W + c B A), in which B and A are trained. It merges into a matrix that is still sparse. */
export class MaskedAdapter implements Parametrized {
  readonly parameters: readonly Matrix[];
  private readonly base: Matrix;
  private readonly kept: Uint8Array;

  /** `pruned` holds the `earlier` factors, merged. They are taken out of it again, and `factors` take their place. */
  constructor(
    pruned: Compressed,
    earlier: LowRank,
    readonly factors: LowRank,
  ) {
    this.kept = pruned.mask?.kept as Uint8Array;
    this.base = plusFactors(pruned.core, earlier, -ADAPTER_SCALE);
    this.parameters = [factors.left, factors.right];
  }

  weight(): Matrix {
    return maskInPlace(plusFactors(this.base, this.factors, ADAPTER_SCALE), this.kept);
  }

  gradientsFrom(gradient: Matrix): Matrix[] {
    return factorGradients(this.factors, maskInPlace(gradient, this.kept), ADAPTER_SCALE);
  }
}
