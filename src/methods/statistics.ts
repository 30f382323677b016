import { multiply } from '../linalg/dense';
import { dot, subtract } from '../linalg/elementwise';
import { diagonalOf, groupOfRows, type Matrix } from '../linalg/matrix';

export interface StatisticsData {
  /** H = Σ x xᵀ over tokens, [in, in], undamped. */
  readonly gram: Matrix;
  /** How many sequences or images H was summed over; unknown for a user's statistics file. */
  readonly samples?: number;
  readonly tokens?: number;
  /** Σ |x| over tokens, for each input. */
  readonly magnitudes?: Float64Array;
}

/** What is known of a layer's input. Layers that share an input share one of these; never write to it. */
export class Statistics {
  readonly gram: Matrix;
  /** diag(H): the squared norm of each input. */
  readonly diagonal: Float64Array;
  private readonly derived = new Map<string, unknown>();

  constructor(readonly data: StatisticsData) {
    this.gram = data.gram;
    this.diagonal = diagonalOf(data.gram);
  }

  /** Computes something that depends on H and `key` alone, such as a factorization, once for all layers. */
  shared<Value>(key: string, compute: () => Value): Value {
    if (!this.derived.has(key)) this.derived.set(key, compute());
    return this.derived.get(key) as Value;
  }
}

/** tr(A H Aᵀ), or ‖A‖² without H. */
export function energy(a: Matrix, gram?: Matrix): number {
  return Math.max(0, dot(gram ? multiply(a, gram) : a, a));
}

/** lost / total, where a layer with no output to lose has no error unless it gains one. */
export function relativeError(lost: number, total: number): number {
  return total > 0 ? lost / total : Math.sign(lost);
}

/**
 * tr((W − Ŵ) H (W − Ŵ)ᵀ) / tr(W H Wᵀ), by which every method is scored; the weight error without H. A grouped
 * convolution has one H for each group of its rows.
 */
export function layerError(weight: Matrix, compressed: Matrix, gram?: Matrix | readonly Matrix[]): number {
  const grams = [gram].flat();
  const total = (a: Matrix): number =>
    grams.reduce((sum, h, group) => sum + energy(groupOfRows(a, group, grams.length), h), 0);
  return relativeError(total(subtract(weight, compressed)), total(weight));
}
