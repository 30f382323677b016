// Adam and SGD for the training loop. Under both, a weight that is zero and gets no gradient stays exactly zero.
import { type AdamConstants, adamStep, correctedStep, USUAL_ADAM } from '../../linalg/adam';
import { addScaledInPlace, scaleInPlace } from '../../linalg/elementwise';
import { type Matrix, zerosLike } from '../../linalg/matrix';
import type { Optimizer } from './loop';

/** AdamW (Loshchilov and Hutter, 2019), which without `weightDecay` is Adam. Make a new one for each loop. */
export function adamW(
  parameters: readonly Matrix[],
  { weightDecay = 0, ...constants }: Partial<AdamConstants> & { readonly weightDecay?: number } = {},
): Optimizer {
  const moments = parameters.map((values) => ({ mean: zerosLike(values), square: zerosLike(values) }));
  return {
    state: parameters.flatMap(({ data }, at) => [data, moments[at].mean.data, moments[at].square.data]),
    step(gradients, { index, rate }) {
      const step = correctedStep(rate, index + 1, { ...USUAL_ADAM, ...constants });
      for (const [at, values] of parameters.entries()) {
        if (weightDecay > 0) scaleInPlace(values, 1 - rate * weightDecay);
        adamStep(values, gradients[at], moments[at], step);
      }
    },
  };
}

/** Gradient descent with heavy-ball momentum. */
export function sgd(parameters: readonly Matrix[], { momentum = 0.9, weightDecay = 0 } = {}): Optimizer {
  const velocities = parameters.map((values) => zerosLike(values));
  return {
    state: [...parameters, ...velocities].map(({ data }) => data),
    step(gradients, { rate }) {
      for (const [at, values] of parameters.entries()) {
        const velocity = addScaledInPlace(scaleInPlace(velocities[at], momentum), gradients[at]);
        if (weightDecay > 0) addScaledInPlace(velocity, values, weightDecay);
        addScaledInPlace(values, velocity, -rate);
      }
    },
  };
}
