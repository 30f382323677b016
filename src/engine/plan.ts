// Checks a recipe against a model before any work, and decides which layers each step runs on.
import { InputError } from '../base/errors';
import { aimingLink, type Chain, needOf, partsAfter, refusalOf, resolveChain } from '../methods/chain';
import type { LayerShape } from '../methods/method';
import type { Pattern } from '../methods/pattern';
import type { Part } from '../methods/result';
import type { Model, ModelTensor } from '../models/model';
import { isDense } from '../protocol/levels';
import type { Level, Step } from '../protocol/recipe';
import { allocates, pinsOf } from './budget/pins';
import type { Plan, PlannedLayer } from './export/exporter';
import { selectLayers } from './selection';
import type { StatisticsSource } from './statistics/source';
import { checkGradients, checkModel, isModelLink, splitChain, startOf, stepFor } from './training/phases';
import { Warnings } from './warnings';

export interface PlannedStep {
  readonly step: Step;
  readonly chain: Chain;
  readonly layers: readonly ModelTensor[];
  /** The level of each pinned layer. Those that are pinned dense are `spared`, and not among `layers`. */
  readonly pinned?: Map<string, Level>;
  readonly spared?: readonly ModelTensor[];
  /** Whose activations its statistics come from; absent if it runs without any. */
  readonly inputs?: NonNullable<Step['inputs']>;
  readonly warnings: readonly string[];
  /** If the chain has a whole-model method: the parts that are run in its place, one after another. */
  readonly phases?: readonly PlannedStep[];
}

function patternOf({ pattern, sparsity }: Level): Pattern | undefined {
  if (pattern === undefined) return sparsity === undefined ? undefined : { kind: 'unstructured', sparsity };
  if (sparsity !== undefined) throw new InputError('Give a sparsity or a pattern, not both.');
  const [keep, of] = pattern.split(':').map(Number);
  if (keep >= 1 && keep <= of) return { kind: 'n:m', keep, of };
  throw new InputError(`The pattern ${pattern} cannot be met: N:M keeps N of each M inputs, with N from 1 to M.`);
}

/** Stands for the bit widths that a size will give. */
const BITS_OF_A_SIZE = 4;

export function chainOf(step: Step, pattern: Pattern | undefined = patternOf(step)): Chain {
  return resolveChain({ ...step, pattern, bits: step.bits ?? (step.size && BITS_OF_A_SIZE) });
}

/** The step's chain, with what the level gives in place of the step's own. */
export function chainAt(step: Step, level: Level = {}): Chain {
  return chainOf({ ...step, bits: level.bits ?? step.bits }, patternOf(level) ?? patternOf(step));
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
  if (step.size !== undefined && step.bits !== undefined) throw new InputError('Give a size or a bit width, not both.');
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
  const selected = selectLayers(model, step.layers, [...start, ...chain][0].method.defaultRoles);
  const quantizes = chain.some(({ method, request }) => method.produces(request).includes('grid'));
  const pinned = pinsOf(model, step, selected, quantizes);
  const spared: ModelTensor[] = [];
  for (const tensor of selected) {
    const { name } = tensor;
    if (!tensor.decodable) {
      throw new InputError(
        `${name} cannot be read. ${model.problems.find((text) => text.includes(name)) ?? model.problems[0]}`,
      );
    }
    const before = step.fromDense ? undefined : planned.get(name);
    const pin = pinned.get(name);
    const own = [...(before ? [] : start), ...(pin ? chainAt(step, pin) : chain)];
    const after = partsOrRefusal(own, before);
    const refusal = typeof after === 'string' ? after : refusalFor(tensor, own, after, source);
    if (refusal !== undefined || typeof after === 'string') {
      refusals.push(`Cannot compress ${name}: ${refusal}.`);
      warnings.add(`Left as it is: ${refusal}.`, name);
      pinned.delete(name);
      continue;
    }
    if (pin && isDense(pin)) {
      spared.push(tensor);
      if (step.fromDense) planned.delete(name);
      continue;
    }
    layers.push(tensor);
    if (own.length > chain.length) unstarted.push(tensor);
    planned.set(name, { parts: after, chain: [...(before?.chain ?? []), ...own] });
  }
  if (layers.length === 0)
    throw new InputError(refusals[0] ?? 'Every layer is pinned dense, so there is nothing to do.');
  const whole = { step, chain, layers, pinned, spared, inputs, warnings: warnings.list() };
  if (!chain.some(isModelLink)) return whole;
  checkGradients(model, chain, layers);
  return { ...whole, inputs: inputs ?? 'dense', phases: phasesFor(whole, start, unstarted, source) };
}

function phasesFor(
  { step, chain, layers, pinned, spared }: PlannedStep,
  start: Chain,
  unstarted: readonly ModelTensor[],
  source: StatisticsSource,
): PlannedStep[] {
  const chains = [...(unstarted.length > 0 ? [start] : []), ...splitChain(chain)];
  const shared = step.size === undefined ? 'pattern' : 'bits';
  const allocated = chains.find((phase) => !isModelLink(phase[0]) && phase.some(({ request }) => request[shared]));
  if (!allocated && allocates(step)) {
    throw new InputError(
      `No layer-wise method of this step takes a ${shared === 'bits' ? 'bit width' : 'sparsity'} to share out.`,
    );
  }
  const stoppable = chains.findLast(([first]) => isModelLink(first));
  return chains.map((phase, index) => {
    const own: Step = {
      ...stepFor(phase, step),
      fromDense: index === 0 ? step.fromDense : undefined,
      ...(phase !== allocated && { allocate: undefined, size: undefined, pins: undefined }),
      stopAfter: phase === stoppable ? step.stopAfter : undefined,
    };
    // Whatever needs no statistics is still scored with them, and the dense model's cost least.
    const inputs = needOf(phase) === 'weights' ? 'dense' : inputsOf(own, phase, source);
    const taken = phase === start ? unstarted : layers;
    return { step: own, chain: phase, layers: taken, pinned, spared, inputs, warnings: [] };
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
