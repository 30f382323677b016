import { closest } from 'fastest-levenshtein';

/** A sentence that offers the nearest valid name, with a leading space; empty if there is none. */
export function didYouMean(typed: string, valid: readonly string[]): string {
  if (valid.length === 0) return '';
  const folded = valid.map((name) => name.toLowerCase());
  return ` Did you mean "${valid[folded.indexOf(closest(typed.normalize('NFKC').toLowerCase(), folded))]}"?`;
}
