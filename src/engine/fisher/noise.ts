import { Random } from '../../base/random';
import { softmaxDifferenceInPlace } from '../../linalg/logits';
import type { Loss, Network } from '../../models/network';

/**
 * Output gradients whose covariance is the Fisher matrix of the output, times scale². With random signs ε they are
 * √p ε − p (√p · ε) for a softmax p, and ε for features. A label drawn from p has the same covariance, but for a
 * confident model it gives next to no gradient on most samples.
 */
export function outputNoise(task: Network['task'], seed: number, scale = 1): Loss {
  const random = new Random(seed);
  return (output) => {
    const { rows, cols, data } = output;
    const noise = new Float32Array(cols);
    if (task !== 'encoder') softmaxDifferenceInPlace(output, undefined, 0, 1);
    for (let row = 0; row < rows; row++) {
      const p = data.subarray(row * cols, (row + 1) * cols);
      for (let j = 0, bits = 0; j < cols; j++, bits >>>= 1) {
        if (j % 32 === 0) bits = random.uniform() * 2 ** 32;
        noise[j] = (2 * (bits & 1) - 1) * scale;
      }
      if (task === 'encoder') {
        p.set(noise);
        continue;
      }
      let sum = 0;
      for (let j = 0; j < cols; j++) {
        noise[j] *= Math.sqrt(p[j]);
        sum += noise[j];
      }
      for (let j = 0; j < cols; j++) p[j] = noise[j] - p[j] * sum;
    }
    return output;
  };
}
