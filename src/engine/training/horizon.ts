// The loss of some layers over the operations that follow them, as whole-model methods see it.

import type { Tensors } from '../../base/tensor';
import { meanOf } from '../../graph/gradient/mean';
import type { TwiceDifferentiable } from '../../graph/gradient/reconstruction';
import type { ModelTensor } from '../../models/model';
import type { Horizon, Network, Weights } from '../../models/network';

/** The numbers of `tensors` in the order of computation. Attention's q, k and v go together, and the others alone. */
export function unitsOf(network: Network, tensors: readonly ModelTensor[]): number[][] {
  const indexOf = new Map(tensors.map(({ name }, index) => [name, index]));
  return network.blocks.flatMap(({ taps }) =>
    taps.flatMap(({ layers }) => {
      const own = layers.flatMap((name) => indexOf.get(name) ?? []);
      const joint = own.length > 0 && own.every((index) => ['q', 'k', 'v'].includes(tensors[index].role));
      return joint ? [own] : own.map((index) => [index]);
    }),
  );
}

/** The mean over a state's parts, which hold `samples` each. */
export async function overParts(
  horizon: Horizon,
  { parts, samples }: { readonly parts: readonly Tensors[]; readonly samples: readonly number[] },
  weights: Weights,
  dense: Weights,
): Promise<TwiceDifferentiable> {
  const terms: TwiceDifferentiable[] = [];
  for (const part of parts) terms.push(await horizon(part, weights, dense));
  return meanOf(terms, [...samples]);
}
