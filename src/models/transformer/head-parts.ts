import { type Matrix, rowsOf, zeros } from '../../linalg/matrix';
import type { StoredRows } from '../network';
import type { Lent } from './feed';
import { RESULT } from './layers';

const VALUES_PER_PART = 1 << 23;

/** The logits of `tokens` rows from a head that stays on disk. `logitsOf` runs one part of it, from row `start` on. */
export async function logitsInParts(
  tokens: number,
  head: StoredRows,
  logitsOf: (part: Matrix, start: number) => Promise<Lent>,
): Promise<Matrix> {
  const logits = zeros(tokens, head.rows);
  const step = Math.ceil(VALUES_PER_PART / head.cols);
  for (let start = 0; start < head.rows; start += step) {
    const { outputs, release } = await logitsOf(head.read(start, Math.min(start + step, head.rows)), start);
    for (let i = 0; i < tokens; i++) logits.data.set(rowsOf(outputs[RESULT], i, i + 1).data, i * head.rows + start);
    release?.();
  }
  return logits;
}
