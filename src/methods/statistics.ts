import { gramOf, multiply } from '../linalg/dense';
import { columnSquares, dot, subtract } from '../linalg/elementwise';
import { linearInto } from '../linalg/forward';
import { diagonalOf, type Matrix, rowsOf, zerosLike } from '../linalg/matrix';

/** A larger layer is scored this many weights at a time, so that scoring takes little memory. */
const SCORED_AT_ONCE = 1 << 22;

/** It has `gram` or `inputs`. */
export interface StatisticsData {
  /** H = Σ x xᵀ over tokens, [in, in], undamped. */
  readonly gram?: Matrix;
  /** X, [tokens, in]. With few tokens it is smaller than H = Xᵀ X, and scores faster. */
  readonly inputs?: Matrix;
  /** How many sequences or images H was summed over; unknown for a user's statistics file. */
  readonly samples?: number;
  readonly tokens?: number;
  /** Σ |x| over tokens, for each input. */
  readonly magnitudes?: Float64Array;
}

/** What is known of a layer's input. Layers that share an input share one of these; never write to it. */
export class Statistics {
  /** diag(H): the squared norm of each input. */
  readonly diagonal: Float64Array;
  private readonly derived = new Map<string, unknown>();

  constructor(readonly data: StatisticsData) {
    this.diagonal = data.inputs ? columnSquares(data.inputs).map(Math.fround) : diagonalOf(this.gram);
  }

  /** Formed from the inputs when it is first asked for. */
  get gram(): Matrix {
    return (
      this.data.gram ??
      this.shared('gram', () => {
        const gram = gramOf(this.data.inputs as Matrix);
        for (const [j, entry] of this.diagonal.entries()) gram.data[j * gram.cols + j] = entry;
        return gram;
      })
    );
  }

  /** Computes something that depends on H and `key` alone, such as a factorization, once for all layers. */
  shared<Value>(key: string, compute: () => Value): Value {
    if (!this.derived.has(key)) this.derived.set(key, compute());
    return this.derived.get(key) as Value;
  }
}

/** tr(A H Aᵀ), or ‖A‖² without H. */
export function energy(a: Matrix, gram?: Matrix): number {
  return Math.max(0, dot(gram ? linearInto(zerosLike(a), [a, gram]) : a, a));
}

function energyUnder(a: Matrix, h: Matrix | Statistics | undefined): number {
  if (!(h instanceof Statistics)) return energy(a, h);
  return h.data.inputs ? energy(multiply(a, h.data.inputs, { transposeB: true })) : energy(a, h.gram);
}

/** lost / total, where a layer with no output to lose has no error unless it gains one. */
export function relativeError(lost: number, total: number): number {
  return total > 0 ? lost / total : Math.sign(lost);
}

/**
 * tr((W − Ŵ) H (W − Ŵ)ᵀ) / tr(W H Wᵀ), by which every method is scored; the weight error without H. A grouped
 * convolution has one H for each group of its rows.
 */
export function layerError(
  weight: Matrix,
  compressed: Matrix,
  gram?: Matrix | readonly (Matrix | Statistics)[],
): number {
  const grams = [gram].flat();
  const [height, step] = [weight.rows / grams.length, Math.ceil(SCORED_AT_ONCE / weight.cols)];
  let [lost, total] = [0, 0];
  for (const [group, h] of grams.entries()) {
    for (let top = group * height; top < (group + 1) * height; top += step) {
      const [dense, own] = [weight, compressed].map((a) => rowsOf(a, top, Math.min(top + step, (group + 1) * height)));
      lost += energyUnder(subtract(dense, own), h);
      total += energyUnder(dense, h);
    }
  }
  return relativeError(lost, total);
}
