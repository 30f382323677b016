// The factorization of H that SparseGPT and GPTQ sweep with.
//
// The papers take the Cholesky factor U of H⁻¹, in three factorizations. One does: H = Lᵀ L in reversed index order
// gives U = L⁻ᵀ, and a sweep that carries the change of the finished columns forward by L needs only the diagonal
// blocks of U.
import type { Monitor } from '../base/monitor';
import { NotPositiveDefinite } from '../linalg/dense';
import { diagonalOf, type Floats, type Matrix, paddedLength, toFloat32, zeros, zeros64 } from '../linalg/matrix';
import { factorKernels } from '../linalg/sweep';
import { type Damping, dampedDiagonal, deadInputs, sharedFactorization } from './damping';
import type { Statistics } from './statistics';

export const SWEEP_BLOCK = 128;

/** A squared pivot below this share of its diagonal entry is mostly rounding: of float32 sums, or of H itself. */
const SMALLEST_PIVOT = { float32: 1e-5, float64: 3e-7 };

export interface SweepFactor {
  /** [in, at least in], in the kernels' own layout. */
  readonly matrix: Matrix;
  /** 1 / U_jj */
  readonly pivots: Float64Array;
  readonly blocks: readonly { readonly start: number; readonly end: number }[];
  /** The input at each place of the sweep, if it does not go left to right. */
  readonly order?: Int32Array;
  readonly deadInputs: readonly number[];
}

export interface SweepLayout {
  /** Columns per block. The last block may be narrower. */
  readonly width: number;
  /** Take the inputs by falling H_jj. */
  readonly activationOrder?: boolean;
}

/** The block width nearest below `limit` in which no group is cut. */
export function widthFor(group: number, limit = SWEEP_BLOCK): number {
  return group * Math.max(1, Math.floor(limit / group));
}

function factorize(statistics: Statistics, damping: Damping, layout: SweepLayout, monitor: Monitor): SweepFactor {
  const { gram, diagonal: sizes } = statistics;
  const n = gram.rows;
  const diagonal = dampedDiagonal(statistics, damping);
  const order = layout.activationOrder
    ? Int32Array.from(sizes.keys()).sort((a, b) => sizes[b] - sizes[a] || a - b)
    : undefined;
  const blocks = Array.from({ length: Math.ceil(n / layout.width) }, (_, block) => ({
    start: block * layout.width,
    end: Math.min(n, (block + 1) * layout.width),
  }));

  const attempt = <Data extends Floats>(lower: Matrix<Data>, smallest: number): Matrix<Data> | undefined => {
    const { factorRows, foldRows } = factorKernels(lower);
    for (const { start, end } of [...blocks].reverse()) {
      monitor.progress(0.9 * (1 - end / n));
      if (!factorRows(lower, gram, diagonal, order, start, end)) return undefined;
      for (let j = start; j < end; j++) {
        if (!(lower.data[j * lower.cols + j] ** 2 > smallest * diagonal[order ? order[j] : j])) return undefined;
      }
    }
    for (const { start, end } of blocks) {
      monitor.progress(0.9 + (0.1 * start) / n);
      foldRows(lower, start, end);
    }
    return lower;
  };

  let matrix = attempt(zeros(n, paddedLength(n)), SMALLEST_PIVOT.float32);
  if (!matrix) {
    const precise = attempt(zeros64(n, paddedLength(n)), SMALLEST_PIVOT.float64);
    if (!precise) throw new NotPositiveDefinite(0);
    matrix = toFloat32(precise);
  }
  return { matrix, pivots: diagonalOf(matrix), blocks, order, deadInputs: deadInputs(statistics) };
}

/** Computed once for all layers on one input. */
export function sweepFactor(
  statistics: Statistics,
  asked: Damping,
  layout: SweepLayout,
  monitor: Monitor,
): SweepFactor {
  const name = `sweep ${layout.width} ${layout.activationOrder ? 'by activation' : 'in order'}`;
  return sharedFactorization(name, statistics, asked, monitor, (damping) =>
    factorize(statistics, damping, layout, monitor),
  );
}
