// The rule of Optimal Brain Surgeon that WoodFisher and M-FAC share: score each weight as if it alone were removed.
import * as z from 'zod';
import type { Problem, Rule } from './stage';

export const updateOption = z
  .enum(['exact', 'sum', 'none'])
  .default('exact')
  .describe('Solve for all removals together, add up the updates of single removals, or move no weight.');

/** The minimum of the quadratic model: the weights themselves, or with the first-order term w − F⁻¹ ḡ. */
function minimumOf({ fisher, weights, meanGradient }: Problem, taylor: boolean): Float32Array {
  if (!taylor) return weights;
  const step = fisher.solveInPlace(new Float64Array(meanGradient));
  return weights.map((weight, q) => weight - step[q]);
}

export function obsRule(update: z.output<typeof updateOption>, taylor = false): Pick<Rule, 'score' | 'update'> {
  return {
    score(problem) {
      const [minimum, diagonal] = [minimumOf(problem, taylor), problem.fisher.inverseDiagonal()];
      const scores = new Float32Array(minimum.length);
      for (let q = 0; q < scores.length; q++) scores[q] = (minimum[q] * minimum[q]) / (2 * diagonal[q]);
      return scores;
    },
    update(problem) {
      const { fisher, weights, kept } = problem;
      if (update === 'none') return weights;
      const minimum = minimumOf(problem, taylor);
      if (update === 'exact') return fisher.refit(minimum, kept);
      const change = fisher.inverseDiagonal();
      for (let q = 0; q < change.length; q++) change[q] = ((kept[q] - 1) * minimum[q]) / change[q];
      fisher.solveInPlace(change);
      for (let q = 0; q < change.length; q++) change[q] += minimum[q];
      return new Float32Array(change);
    },
  };
}
