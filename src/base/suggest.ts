import { closest } from 'fastest-levenshtein';

/** A sentence that offers the nearest valid name, with a leading space; empty if there is none. */
export function didYouMean(typed: string, valid: readonly string[]): string {
  return valid.length === 0 ? '' : ` Did you mean "${closest(typed, valid)}"?`;
}
