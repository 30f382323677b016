// Checks a recipe against a model before any work, and decides which layers each step runs on.
import { InputError } from '../base/errors';
import { aimingLink, type Chain, needOf, partsAfter, refusalOf, resolveChain } from '../methods/chain';
import type { LayerShape } from '../methods/method';
import type { Pattern } from '../methods/pattern';
import type { Part } from '../methods/result';
import type { Model, ModelTensor } from '../models/model';
import type { Step } from '../protocol/recipe';
import type { Plan, PlannedLayer } from './export/exporter';
import { selectLayers } from './selection';
import type { StatisticsSource } from './statistics/source';
import { checkGradients, checkModel, isModelLink, splitChain, startOf, stepFor } from './training/phases';
import { Warnings } from './warnings';

export interface PlannedStep {
  readonly step: Step;
  readonly chain: Chain;
  readonly layers: readonly ModelTensor[];
  /** Whose activations its statistics come from; absent if it runs without any. */
  readonly inputs?: NonNullable<Step['inputs']>;
  readonly warnings: readonly string[];
  /** If the chain has a whole-model method: the parts that are run in its place, one after another. */
  readonly phases?: readonly PlannedStep[];
}

function patternOf({ pattern, sparsity }: Step): Pattern | undefined {
  if (pattern === undefined) return sparsity === undefined ? undefined : { kind: 'unstructured', sparsity };
  if (sparsity !== undefined) throw new InputError('Give a sparsity or a pattern, not both.');
  const [keep, of] = pattern.split(':').map(Number);
  if (keep >= 1 && keep <= of) return { kind: 'n:m', keep, of };
  throw new InputError(`The pattern ${pattern} cannot be met: N:M keeps N of each M inputs, with N from 1 to M.`);
}

export function chainOf(step: Step, pattern: Pattern | undefined = patternOf(step)): Chain {
  return resolveChain({ ...step, pattern });
}

/** What a method sees of a tensor; with statistics, it sees one group of a grouped convolution at a time. */
export function shapeOf(
  { rows, cols, role, headSize, kernelSize }: Pick<ModelTensor, 'rows' | 'cols' | 'role' | 'headSize' | 'kernelSize'>,
  groups = 1,
): LayerShape {
  const size = { rows: rows / groups, cols };
  if (role === 'o' && headSize) return { ...size, inputSize: headSize, inputKind: 'head' };
  return { ...size, inputSize: kernelSize ?? 1, inputKind: kernelSize ? 'channel' : 'neuron' };
}

function inputsOf(step: Step, chain: Chain, source: StatisticsSource): PlannedStep['inputs'] {
  const needed = needOf(chain) !== 'weights' || !['uniform', 'global'].includes(step.allocate ?? 'uniform');
  if (!needed && !source.chosen && !(step.inputs && !source.unavailable)) return undefined;
  if (source.unavailable) throw new InputError(`${step.methods.join(',')} needs to calibrate. ${source.unavailable}`);
  if (!aimingLink(chain)) return source.runsModel ? (step.inputs ?? 'blocks') : 'dense';
  if (!source.runsModel) throw new InputError('target=dense has to run the model, so it cannot use a statistics file.');
  return step.inputs === 'blocks' ? 'blocks' : 'layers';
}

function refusalFor(
  tensor: ModelTensor,
  chain: Chain,
  parts: readonly Part[],
  source: StatisticsSource,
): string | undefined {
  if (!tensor.real || tensor.rows * tensor.cols === 0) return 'it holds no weights';
  if (chain.some(isModelLink)) {
    const refusals = splitChain(chain).map((phase) =>
      isModelLink(phase[0]) ? refusalOf(phase, shapeOf(tensor)) : refusalFor(tensor, phase, parts, source),
    );
    return source.lacks(tensor) ?? refusals.find((refusal) => refusal !== undefined);
  }
  if (needOf(chain) === 'weights') return refusalOf(chain, shapeOf(tensor));
  const joinsRows =
    parts.some((part) => part !== 'mask' && part !== 'grid') ||
    chain.some(({ method }) => method.patterns.includes('structured'));
  if (tensor.groups > 1 && joinsRows) return 'a grouped convolution can only be pruned weight by weight or quantized';
  return source.lacks(tensor) ?? refusalOf(chain, shapeOf(tensor, tensor.groups));
}

export function planStep(
  model: Model,
  step: Step,
  source: StatisticsSource,
  planned = new Map<string, PlannedLayer>(),
): PlannedStep {
  const chain = chainOf(step);
  if (chain.length === 0) {
    const restored = selectLayers(model, step.layers);
    for (const { name } of restored) planned.delete(name);
    return { step, chain, layers: restored, warnings: [] };
  }
  checkModel(model, step, chain, source);
  const inputs = inputsOf(step, chain, source);
  const start = startOf(chain);
  const unstarted: ModelTensor[] = [];
  const warnings = new Warnings();
  const layers: ModelTensor[] = [];
  const refusals: string[] = [];
  for (const tensor of selectLayers(model, step.layers, [...start, ...chain][0].method.defaultRoles)) {
    const { name } = tensor;
    if (!tensor.decodable) {
      throw new InputError(
        `${name} cannot be read. ${model.problems.find((text) => text.includes(name)) ?? model.problems[0]}`,
      );
    }
    const before = step.fromDense ? undefined : planned.get(name);
    const own = before ? chain : [...start, ...chain];
    const after = partsOrRefusal(own, before);
    const refusal = typeof after === 'string' ? after : refusalFor(tensor, own, after, source);
    if (refusal !== undefined || typeof after === 'string') {
      refusals.push(`Cannot compress ${name}: ${refusal}.`);
      warnings.add(`Left as it is: ${refusal}.`, name);
      continue;
    }
    layers.push(tensor);
    if (own.length > chain.length) unstarted.push(tensor);
    planned.set(name, { parts: after, chain: [...(before?.chain ?? []), ...own] });
  }
  if (layers.length === 0) throw new InputError(refusals[0]);
  const whole = { step, chain, layers, inputs, warnings: warnings.list() };
  if (!chain.some(isModelLink)) return whole;
  checkGradients(model, chain, layers);
  return { ...whole, inputs: inputs ?? 'dense', phases: phasesFor(whole, start, unstarted, source) };
}

function phasesFor(
  { step, chain, layers }: PlannedStep,
  start: Chain,
  unstarted: readonly ModelTensor[],
  source: StatisticsSource,
): PlannedStep[] {
  const chains = [...(unstarted.length > 0 ? [start] : []), ...splitChain(chain)];
  const allocated = chains.find((phase) => !isModelLink(phase[0]) && phase.some(({ request }) => request.pattern));
  if (!allocated && (step.allocate ?? 'uniform') !== 'uniform') {
    throw new InputError(`${step.allocate} shares out a sparsity, and this step makes no mask.`);
  }
  const stoppable = chains.findLast(([first]) => isModelLink(first));
  return chains.map((phase, index) => {
    const own: Step = {
      ...stepFor(phase, step),
      fromDense: index === 0 ? step.fromDense : undefined,
      allocate: phase === allocated ? step.allocate : undefined,
      stopAfter: phase === stoppable ? step.stopAfter : undefined,
    };
    // Whatever needs no statistics is still scored with them, and the dense model's cost least.
    const inputs = needOf(phase) === 'weights' ? 'dense' : inputsOf(own, phase, source);
    return { step: own, chain: phase, layers: phase === start ? unstarted : layers, inputs, warnings: [] };
  });
}

function partsOrRefusal(chain: Chain, before: PlannedLayer | undefined): Part[] | string {
  try {
    return partsAfter(chain, before?.parts ?? []);
  } catch (error) {
    if (error instanceof InputError) return error.message.replace(/\.$/, '');
    throw error;
  }
}

export interface PlannedRecipe {
  readonly steps: readonly PlannedStep[];
  readonly outcome: Plan;
}

export function planSteps(model: Model, steps: readonly Step[], source: StatisticsSource): PlannedRecipe {
  const outcome = new Map<string, PlannedLayer>();
  return { steps: steps.map((step) => planStep(model, step, source, outcome)), outcome };
}
