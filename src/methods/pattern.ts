import type { Matrix } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import type { Mask } from './result';

/** What the user asks a pruner for: a fraction to remove, or `keep` of each `of` consecutive inputs. */
export type Pattern =
  | { readonly kind: 'unstructured'; readonly sparsity: number }
  | { readonly kind: 'n:m'; readonly keep: number; readonly of: number };

/** The fraction that the pattern removes. */
export function sparsityIn(pattern: Pattern): number {
  return pattern.kind === 'n:m' ? 1 - pattern.keep / pattern.of : pattern.sparsity;
}

/** floor(fraction · count), unharmed by 0.29 · 100 being 28.999… in binary. */
export function shareOf(fraction: number, count: number): number {
  return Math.floor(fraction * count * (1 + 1e-14));
}

/** Removes the smallest |scores|: of each group for N:M, else of each row or of the whole matrix. */
export function maskFromScores(scores: Matrix, pattern: Pattern, ranking: 'row' | 'matrix'): Mask {
  if (pattern.kind === 'n:m') {
    return { kept: keepLargest(scores, pattern.of, pattern.of - pattern.keep), layout: pattern };
  }
  const segment = ranking === 'row' ? scores.cols : scores.data.length;
  return { kept: keepLargest(scores, segment, shareOf(pattern.sparsity, segment)), layout: { kind: 'unstructured' } };
}

/** Says that `size` is no multiple of `unit` that divides all `widths`, with the nearest that are; else undefined. */
export function undivided(what: string, size: number, widths: readonly number[], unit = 1): string | undefined {
  const fits = (candidate: number): boolean =>
    candidate % unit === 0 && widths.every((width) => width % candidate === 0);
  if (fits(size)) return undefined;
  const nearest = Array.from({ length: Math.min(...widths) - 1 }, (_, index) => index + 2)
    .filter(fits)
    .sort((a, b) => Math.abs(Math.log(a / size)) - Math.abs(Math.log(b / size)))
    .slice(0, 3)
    .sort((a, b) => a - b);
  const width = widths.find((candidate) => candidate % size !== 0);
  const fault = width === undefined ? `is not a multiple of ${unit}` : `does not divide the width ${width}`;
  return `${what} ${size} ${fault}${nearest.length > 0 ? ` (sizes that fit: ${nearest.join(', ')})` : ''}`;
}
