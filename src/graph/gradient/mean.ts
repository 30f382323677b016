import { addScaledInPlace } from '../../linalg/elementwise';
import { type Matrix, zerosLike } from '../../linalg/matrix';
import type { Expansion, TwiceDifferentiable } from './reconstruction';

/** The mean of several functions, each counted `counts` times. */
export function meanOf(terms: readonly TwiceDifferentiable[], counts = terms.map(() => 1)): TwiceDifferentiable {
  if (terms.length === 1) return terms[0];
  const total = counts.reduce((sum, count) => sum + count, 0);
  const ofNumbers = (values: readonly number[]): number =>
    values.reduce((sum, value, term) => sum + (value * counts[term]) / total, 0);
  const ofMatrices = async (
    like: readonly Matrix[],
    of: (term: number) => Promise<readonly Matrix[]>,
  ): Promise<Matrix[]> => {
    const sums = like.map((matrix) => zerosLike(matrix));
    for (const [term, count] of counts.entries()) {
      for (const [index, part] of (await of(term)).entries()) addScaledInPlace(sums[index], part, count / total);
    }
    return sums;
  };
  return {
    loss: async (point) => ofNumbers(await Promise.all(terms.map((term) => term.loss(point)))),
    async expand(point) {
      const parts: Omit<Expansion, 'gradients'>[] = [];
      const gradients = await ofMatrices(point, async (term) => {
        const { gradients: own, ...part } = await terms[term].expand(point);
        parts.push(part);
        return own;
      });
      return {
        loss: ofNumbers(parts.map(({ loss }) => loss)),
        gradients,
        hessianTimes: (directions) => ofMatrices(directions, (term) => parts[term].hessianTimes(directions)),
      };
    },
  };
}
