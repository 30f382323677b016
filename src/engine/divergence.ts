import { InputError } from '../base/errors';
import { subtract } from '../linalg/elementwise';
import { divergences } from '../linalg/logits';
import type { Matrix } from '../linalg/matrix';
import { energy, relativeError } from '../methods/statistics';

/** How far an output is from the dense model's: the mean KL divergence of its rows, or ‖difference‖ / ‖dense‖. */
export async function divergenceOf(
  measure: 'kl' | 'distance',
  output: AsyncIterable<Matrix>,
  denseOutput: AsyncIterator<Matrix> | Iterator<Matrix>,
): Promise<number> {
  let [lost, total] = [0, 0];
  for await (const slice of output) {
    const dense: Matrix | undefined = (await denseOutput.next()).value;
    if (dense?.data.length !== slice.data.length) throw new InputError("The two models' outputs differ in shape.");
    lost +=
      measure === 'kl' ? divergences(dense, slice).reduce((sum, kl) => sum + kl, 0) : energy(subtract(slice, dense));
    total += measure === 'kl' ? dense.rows : energy(dense);
  }
  return measure === 'kl' ? Math.max(0, lost / total) : Math.sqrt(relativeError(lost, total));
}
