// The solver behind obc and obq: H⁻¹, the greedy pass in the precision that it needs, and the exact refit.
import type { Monitor } from '../base/monitor';
import { threadCount } from '../linalg/addon';
import { cholesky, inverseFromCholesky, multiply, NotPositiveDefinite } from '../linalg/dense';
import { countKept, maskInPlace } from '../linalg/elementwise';
import { type GreedyRule, greedyTrace, solveOnSupport, type Trace, WIDEST_GREEDY_ROW } from '../linalg/greedy';
import { type Matrix, type Matrix64, rowsOf, type Shape, toFloat32, toFloat64, zerosLike } from '../linalg/matrix';
import { type Damping, dampedGram64, deadInputs, withRisingDamping } from './damping';
import type { Cost } from './method';
import type { Statistics } from './statistics';
import { withoutColumns } from './sweep';

/** The loop takes (H⁻¹)_jj down to 1 / H_jj. Beyond these ratios, too little is left of float32, or of H itself. */
const LARGEST_CANCELLATION = { float32: 1e4, float64: 3e6 };

/** About how many flops the refit may spend per thread between two checks for Cancel. */
const REFIT_FLOPS = 2e9;

interface Hessian {
  readonly gram: Matrix64;
  readonly inverse: Matrix64;
  /** Absent if float32 is too coarse. */
  readonly inverse32?: Matrix;
}

export interface GreedyPass extends Trace {
  /** The weight without its dead inputs. */
  readonly target: Matrix;
  readonly hessian: Hessian;
}

function hessianOf(statistics: Statistics, damping: Damping, monitor: Monitor): Hessian {
  const gram = dampedGram64(statistics, damping);
  const lower = cholesky(gram);
  monitor.progress(0);
  const inverse = inverseFromCholesky(lower);
  let cancellation = 1;
  for (let at = 0; at < gram.data.length; at += gram.cols + 1) {
    cancellation = Math.max(cancellation, gram.data[at] * inverse.data[at]);
  }
  if (!(cancellation < LARGEST_CANCELLATION.float64)) throw new NotPositiveDefinite(0);
  return { gram, inverse, inverse32: cancellation < LARGEST_CANCELLATION.float32 ? toFloat32(inverse) : undefined };
}

/** In every row, fixes the cheapest weight and refits the others, until the rule leaves none to take. */
export function greedyPass(
  weight: Matrix,
  statistics: Statistics,
  asked: Damping,
  rule: GreedyRule,
  monitor: Monitor,
): GreedyPass {
  const target = withoutColumns(weight, deadInputs(statistics));
  const progress = (fraction: number): void => monitor.progress(fraction);
  return withRisingDamping(asked, monitor, (damping) => {
    const name = `exact obs ${damping.dampingMode} ${damping.damping}`;
    const hessian = statistics.shared(name, () => hessianOf(statistics, damping, monitor));
    try {
      return { ...greedyTrace(target, hessian.inverse32 ?? hessian.inverse, rule, progress), target, hessian };
    } catch (error) {
      if (!(error instanceof NotPositiveDefinite && hessian.inverse32)) throw error;
      return { ...greedyTrace(target, hessian.inverse, rule, progress), target, hessian };
    }
  });
}

/**
 * The best weights on a mask, which is where the loop leaves them. With K kept and P pruned they are
 * (H_KK)⁻¹ (H w)_K, or w − C[:, P] (C_PP)⁻¹ w_P for C = H⁻¹; the smaller system is solved.
 */
export function refit({ target, hessian }: GreedyPass, kept: Uint8Array, monitor: Monitor): Matrix {
  const { rows, cols } = target;
  const mostlyKept = 2 * countKept(kept) > kept.length;
  const batch = threadCount() * Math.ceil(REFIT_FLOPS / (cols ** 3 / 24));
  const core = zerosLike(target);
  for (let top = 0; top < rows; top += batch) {
    monitor.progress(top / rows);
    const end = Math.min(rows, top + batch);
    const [dense, support] = [toFloat64(rowsOf(target, top, end)), kept.subarray(top * cols, end * cols)];
    if (mostlyKept) {
      const change = multiply(solveOnSupport(dense, hessian.inverse, support, 0), hessian.inverse).data;
      for (let i = 0; i < change.length; i++) core.data[top * cols + i] = target.data[top * cols + i] - change[i];
    } else {
      core.data.set(solveOnSupport(multiply(dense, hessian.gram), hessian.gram, support, 1).data, top * cols);
    }
  }
  return maskInPlace(core, kept);
}

export function refuseWidth({ cols }: Shape): string | undefined {
  return cols > WIDEST_GREEDY_ROW ? `it has more than ${WIDEST_GREEDY_ROW} inputs` : undefined;
}

export function greedyCost({ rows, cols }: Shape): Cost {
  return {
    flops: rows * cols ** 2 * (0.7 * cols + 300) + 4 * cols ** 3,
    bytes: (36 + 8 * threadCount()) * cols ** 2 + 22 * rows * cols,
    inFloat64: true,
  };
}
