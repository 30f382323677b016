// Block-diagonal Fisher matrices, and passes over stored gradients (native/src/fisher/).
import { addon } from './addon';
import { NotPositiveDefinite } from './dense';
import type { Matrix, Matrix64 } from './matrix';

/** F = damping · I + Σ g gᵀ / count over `width` coordinates, in blocks of `size`. The last may be shorter. */
export interface FisherBlocks {
  /** [count, width] */
  readonly gradients?: Matrix;
  /** Without gradients, [blocks, size · (size + 1) / 2]: what `addFisherBlocks` has summed. */
  readonly sums?: Matrix64;
  readonly count: number;
  readonly width: number;
  readonly size: number;
  readonly damping: number;
}

type Part = FisherBlocks & { readonly start: number };

export const fisherKernels = addon<{
  /** Adds g gᵀ of each row of `gradients` to the lower triangles of the blocks. */
  addFisherBlocks(sums: Matrix64, gradients: Matrix, size: number): void;
  /** sums += G x, in float64. */
  addRowProducts(sums: Float64Array, rows: Matrix, x: Float32Array): void;
  /** result = Gᵀ shares, summed in float64. */
  combineRows(result: Float32Array, rows: Matrix, shares: Float64Array): void;
  /** Fills `packed` with the kept values, in order. */
  packKept(packed: Float32Array, values: Float32Array, kept: Uint8Array): void;
  /** Its inverse, with zeros where nothing is kept. */
  unpackKept(values: Float32Array, packed: Float32Array, kept: Uint8Array): void;
}>;

const kernels = addon<{
  fisherInverseDiagonal(diagonal: Float64Array, part: Part): boolean;
  fisherInverseTimes(x: Float64Array, part: Part): boolean;
  fisherRefit(weights: Float32Array, kept: Uint8Array, part: Part): boolean;
  fisherGreedy(
    scores: Float32Array,
    weights: Float32Array,
    kept: Uint8Array,
    part: Part,
    group: number,
    remove: number,
  ): boolean;
}>;

/** About how many flops one call may spend, so that Cancel is seen soon. */
const FLOPS_PER_CALL = 4e9;

/** The operations on F. Each throws NotPositiveDefinite if the damping is lost in rounding. */
export class Fisher {
  constructor(
    private readonly blocks: FisherBlocks,
    private readonly checkCancel: () => void = () => {},
  ) {}

  private inParts(run: (part: Part, start: number, end: number) => boolean): void {
    const { width, size, count, gradients } = this.blocks;
    const blockFlops = size * Math.min(size, count) * (gradients ? size + count : size) + 1e4;
    const step = size * Math.max(1, Math.floor(FLOPS_PER_CALL / blockFlops));
    for (let start = 0; start < width; start += step) {
      this.checkCancel();
      if (!run({ ...this.blocks, start }, start, start + step)) throw new NotPositiveDefinite(start);
    }
  }

  inverseDiagonal(): Float64Array {
    const diagonal = new Float64Array(this.blocks.width);
    this.inParts((part, start, end) => kernels().fisherInverseDiagonal(diagonal.subarray(start, end), part));
    return diagonal;
  }

  /** Replaces x by F⁻¹ x. */
  solveInPlace(x: Float64Array): Float64Array {
    this.inParts((part, start, end) => kernels().fisherInverseTimes(x.subarray(start, end), part));
    return x;
  }

  /** The weights of least loss among those that are zero off the mask: w_K + (F_KK)⁻¹ F_KP w_P. */
  refit(weights: Float32Array, kept: Uint8Array): Float32Array {
    const moved = weights.slice();
    this.inParts((part, start, end) =>
      kernels().fisherRefit(moved.subarray(start, end), kept.subarray(start, end), part),
    );
    return moved;
  }

  /**
   * Removes the cheapest weight of each block again and again, at most `remove` of every `group`, and scores each by
   * its block's loss once it is gone. Scores rise strictly from step to step; a weight that stays scores above them,
   * as if it went next. One that is not `kept` counts as removed at no cost, and its gradients must be zero.
   */
  greedyScores(weights: Float32Array, kept: Uint8Array, { group, remove } = { group: 1, remove: 1 }): Float32Array {
    const scores = new Float32Array(weights.length);
    this.inParts((part, start, end) =>
      kernels().fisherGreedy(
        scores.subarray(start, end),
        weights.subarray(start, end),
        kept.subarray(start, end),
        part,
        group,
        remove,
      ),
    );
    return scores;
  }
}
