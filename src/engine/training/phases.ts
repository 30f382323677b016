// A step with a whole-model method runs in phases: each such method is one, and so is each run of layer-wise ones.
import { InputError } from '../../base/errors';
import { type Chain, type Link, resolveChain } from '../../methods/chain';
import type { ModelMethod } from '../../methods/training/method';
import type { Model, ModelTensor } from '../../models/model';
import type { Step } from '../../protocol/recipe';
import { allocates } from '../budget/pins';
import type { StatisticsSource } from '../statistics/source';

export interface ModelLink extends Link {
  readonly method: ModelMethod;
}

export function isModelLink(link: Link): link is ModelLink {
  return link.method.scope === 'model';
}

/** The layer-wise methods that come before the chain, on a layer that no earlier step has compressed. */
export function startOf([first]: Chain): Chain {
  const spec = isModelLink(first) ? first.method.start?.(first.request) : undefined;
  return spec ? resolveChain({ pattern: first.request.pattern, seed: first.request.seed, ...spec }) : [];
}

export function splitChain(chain: Chain): Chain[] {
  const phases: Link[][] = [];
  for (const [index, link] of chain.entries()) {
    if (index === 0 || isModelLink(link) || isModelLink(chain[index - 1])) phases.push([]);
    phases.at(-1)?.push(link);
  }
  return phases;
}

/** A step that resolves to `chain` again, with what is not a method's own taken from `whole`. */
export function stepFor(chain: Chain, whole: Step): Step {
  const requests = chain.map(({ request }) => request);
  const pattern = requests.find((request) => request.pattern)?.pattern;
  const last = (key: 'bits' | 'groupSize' | 'rank'): number | undefined =>
    requests.findLast((request) => request[key] !== undefined)?.[key];
  const options = chain.flatMap(({ method, request }) =>
    Object.entries(request.options).flatMap(([key, value]) =>
      value === undefined ? [] : [[`${method.id}.${key}`, value]],
    ),
  );
  return {
    ...whole,
    methods: chain.map(({ method }) => method.id),
    pattern: pattern?.kind === 'n:m' ? `${pattern.keep}:${pattern.of}` : undefined,
    sparsity: pattern?.kind === 'unstructured' ? pattern.sparsity : undefined,
    bits: last('bits'),
    groupSize: last('groupSize'),
    rank: last('rank'),
    options: Object.fromEntries(options),
  };
}

/** Refuses what the chain's whole-model methods cannot do with this model and data. */
export function checkModel(model: Model, step: Step, chain: Chain, source: StatisticsSource): void {
  for (const { method, request } of chain.filter(isModelLink)) {
    if (!source.runsModel)
      throw new InputError(`${method.id} has to run the model, so it cannot use a statistics file.`);
    if (source.unavailable) throw new InputError(`${method.id} has to run the model. ${source.unavailable}`);
    const { task, blocks } = model.network();
    const refusal = method.refuseModel?.({ task, blocks: blocks.length }, request);
    if (refusal) throw new InputError(`${method.id} cannot run on this model: ${refusal}.`);
    if (allocates(step) && step.size === undefined && method.patterns.length > 0) {
      throw new InputError(`${method.id} chooses the masks of all layers itself, so it takes no allocation.`);
    }
  }
}

/** Refuses a model in which an operation behind these layers has no gradient rule, if the chain needs gradients. */
export function checkGradients(model: Model, chain: Chain, layers: readonly ModelTensor[]): void {
  const needed = chain.filter(isModelLink).some(({ method, request }) => method.runs(request) === 'gradients');
  if (needed) model.network().backward({ weights: layers.map(({ name }) => name) });
}
