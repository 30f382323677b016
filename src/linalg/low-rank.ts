// The loops of the sparse plus low-rank methods (native/src/low_rank.rs).
import { addon } from './addon';
import { type Matrix, zeros, zerosLike } from './matrix';

const kernels = addon<{
  pinEntries(a: Matrix, known: Matrix, free: Uint8Array): number;
  magnitudeHistogram(counts: Float64Array, a: Matrix): [number, number];
  factorGradient(gradient: Matrix, work: Matrix, factors: Matrix, pulled: Matrix, c: Matrix): void;
}>;

/** Sets `a` to `known` wherever `free` is 0. Returns the sum of the squared changes. */
export function pinEntries(a: Matrix, known: Matrix, free: Uint8Array): number {
  return kernels().pinEntries(a, known, free);
}

/** Counts |a| in equal bins from its least to its largest value. */
export function magnitudeHistogram(a: Matrix, bins: number): { counts: Float64Array; centres: Float64Array } {
  const counts = new Float64Array(bins);
  const [least, most] = kernels().magnitudeHistogram(counts, a);
  return { counts, centres: counts.map((_, bin) => least + ((bin + 0.5) * (most - least)) / bins) };
}

/**
 * For `factors` = [Bᵀ | A], the gradient of ½ tr((T − B A) C (T − B A)ᵀ) as a function of T C.
 * Every call reads the factors anew and overwrites the same matrix.
 */
export function factorGradient(factors: Matrix, c: Matrix): (pulled: Matrix) => Matrix {
  const gradient = zerosLike(factors);
  const work = zeros(factors.rows, c.rows + 2 * factors.rows);
  return (pulled) => {
    kernels().factorGradient(gradient, work, factors, pulled, c);
    return gradient;
  };
}
