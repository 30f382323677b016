// Methods run one after another on a layer: who gets which setting, what may follow what, and the run itself.
import type * as z from 'zod';
import { InputError } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import { didYouMean } from '../base/suggest';
import { countNonFinite } from '../linalg/elementwise';
import type { Matrix } from '../linalg/matrix';
import { type Aim, aimedWeight } from './dense-target';
import type { ChainSpec, Cost, LayerShape, Method, Need, Request } from './method';
import { undivided } from './pattern';
import type { Compressed, Part } from './result';
import type { Statistics } from './statistics';
import { methodById } from './table';
import type { AnyMethod } from './training/method';

export type { ChainSpec };

export interface Link {
  readonly method: AnyMethod;
  readonly request: Request<Record<string, unknown>>;
}

export type Chain = readonly Link[];

const SETTING_NAMES = { pattern: 'sparsity or pattern', bits: 'bit width', groupSize: 'group size', rank: 'rank' };
type Setting = keyof typeof SETTING_NAMES;

const PART_NAMES: Record<Part, string> = {
  mask: 'pruned',
  grid: 'quantized',
  wrappers: 'wrapped in block-diagonal factors',
  lowRank: 'given low-rank factors',
};

/** A setting goes to one method: the pattern to the first that reads it, the others to the last. */
function takerOf(setting: Setting, methods: readonly AnyMethod[]): number {
  const reads = methods.map((method) => setting in method.settings);
  return setting === 'pattern' ? reads.indexOf(true) : reads.lastIndexOf(true);
}

function optionsFor(method: AnyMethod, given: Readonly<Record<string, unknown>>): Record<string, unknown> {
  const keys = Object.keys(method.options.shape);
  const asked = (key: string): unknown => given[`${method.id}.${key}`] ?? given[key];
  const preset = asked('preset') === 'paper' ? method.paper : undefined;
  const parsed = method.options.safeParse(Object.fromEntries(keys.map((key) => [key, asked(key) ?? preset?.[key]])));
  if (parsed.success) return parsed.data;
  const [issue]: z.core.$ZodIssue[] = parsed.error.issues;
  throw new InputError(`The option ${issue.path.join('.')} of ${method.id} is not valid. ${issue.message}.`);
}

function checkOptionNames(methods: readonly AnyMethod[], given: readonly string[]): void {
  const plain = methods.flatMap((method) => Object.keys(method.options.shape));
  const qualified = methods.flatMap(({ id, options }) => Object.keys(options.shape).map((key) => `${id}.${key}`));
  const unknown = given.find((key) => !plain.includes(key) && !qualified.includes(key));
  if (unknown === undefined) return;
  const ids = methods.map((method) => method.id).join(',');
  throw new InputError(
    `${ids} has no option "${unknown}".${didYouMean(unknown, unknown.includes('.') ? qualified : plain)}`,
  );
}

function checkPattern({ method, request: { pattern } }: Link): void {
  // Such a method only passes the pattern on to its start, which checks it.
  if (method.scope === 'model' && method.patterns.length === 0) return;
  if (pattern?.kind === 'n:m' && !method.patterns.includes('n:m')) {
    throw new InputError(`${method.id} cannot make an N:M pattern. Give it a sparsity.`);
  }
  if (pattern?.kind === 'unstructured' && method.patterns.every((kind) => kind === 'n:m')) {
    throw new InputError(`${method.id} makes N:M patterns only. Give it one, such as 2:4.`);
  }
}

/** Hands each method its settings and options. Throws InputError for any that no method reads. */
export function resolveChain(spec: ChainSpec): Chain {
  const methods = spec.methods.map(methodById);
  checkOptionNames(methods, Object.keys(spec.options ?? {}));
  for (const setting of Object.keys(SETTING_NAMES) as Setting[]) {
    if (spec[setting] !== undefined && takerOf(setting, methods) < 0) {
      throw new InputError(`${spec.methods.join(',')} takes no ${SETTING_NAMES[setting]}.`);
    }
  }
  // A whole-model method works to the same pattern as the pruner that starts it off.
  const trainer = methods.find(({ scope, settings }) => scope === 'model' && settings.pattern);
  const pruner = methods[takerOf('pattern', methods)];
  const given = {
    ...spec,
    pattern: spec.pattern ?? trainer?.settings.pattern ?? (pruner?.settings.pattern || undefined),
  };
  const chain = methods.map((method, index): Link => {
    const takes = (setting: Setting): boolean =>
      takerOf(setting, methods) === index ||
      (setting === 'pattern' && method.scope === 'model' && method.patterns.length > 0);
    const value = <Name extends Setting>(setting: Name): ChainSpec[Name] =>
      ((takes(setting) ? given[setting] : undefined) ?? method.settings[setting] ?? undefined) as ChainSpec[Name];
    const settings = {
      pattern: value('pattern'),
      bits: value('bits'),
      groupSize: value('groupSize'),
      rank: value('rank'),
    };
    return { method, request: { ...settings, options: optionsFor(method, spec.options ?? {}), seed: spec.seed ?? 0 } };
  });
  chain.forEach(checkPattern);
  return chain;
}

/** The parts of the result, given those that the layer has already. Throws if the order makes no sense. */
export function partsAfter(chain: Chain, before: readonly Part[]): Part[] {
  let parts = [...before];
  for (const { method, request } of chain) {
    const unwanted = parts.find((part) => !method.accepts?.includes(part));
    if (unwanted) throw new InputError(`${method.id} cannot run on a layer that is already ${PART_NAMES[unwanted]}.`);
    const missing = method.requires?.find((part) => !parts.includes(part));
    if (missing) throw new InputError(`${method.id} needs a layer that an earlier step has ${PART_NAMES[missing]}.`);
    const refusal = method.refuseAfter?.(parts, request);
    if (refusal) throw new InputError(`${method.id} cannot run here: ${refusal}.`);
    parts = [...new Set([...parts, ...method.produces(request)])];
  }
  return parts;
}

export function needOf(chain: Chain): Need {
  const needs = chain.map(({ method, request }) => method.needs(request));
  return (['gram', 'norms'] as const).find((need) => needs.includes(need)) ?? 'weights';
}

/** The first link that aims at the dense model's output; the whole chain then shares its aim. */
export function aimingLink(chain: Chain): Link | undefined {
  return chain.find(({ request }) => request.options.target === 'dense');
}

/** Why the chain cannot run on this layer, as a clause; undefined if it can. */
export function refusalOf(chain: Chain, layer: LayerShape): string | undefined {
  for (const { method, request } of chain) {
    const { pattern, groupSize } = request;
    const refusal =
      (pattern?.kind === 'n:m' ? undivided("the pattern's group of", pattern.of, [layer.cols]) : undefined) ??
      (groupSize === undefined ? undefined : undivided('the group size', groupSize, [layer.cols])) ??
      method.refuse?.(layer, request);
    if (refusal) return refusal;
  }
  return undefined;
}

function layerWise(method: AnyMethod): Method {
  if (method.scope !== 'model') return method;
  throw new InputError(`${method.id} works through the whole model, so it cannot be tried on each layer by itself.`);
}

export function costOf(chain: Chain, layer: LayerShape): Cost {
  const costs = chain.map(({ method, request }) => layerWise(method).cost(layer, request));
  return {
    flops: costs.reduce((sum, cost) => sum + cost.flops, 0),
    bytes: Math.max(...costs.map((cost) => cost.bytes)),
    inFloat64: costs.some((cost) => cost.inFloat64),
  };
}

export interface Problem {
  readonly layer: LayerShape;
  readonly weight: Matrix;
  readonly previous?: Compressed;
  readonly statistics?: Statistics;
  /** Present if the chain has an `aimingLink`. */
  readonly aim?: Aim;
  readonly outputGram?: Matrix;
}

export interface Solution {
  readonly result: Compressed;
  /** The methods' own figures. */
  readonly notes: Record<string, number | string>;
}

export function assertFinite({ core, wrappers, lowRank }: Compressed, id: string): void {
  const matrices = [core, wrappers?.left, wrappers?.right, lowRank?.left, lowRank?.right];
  if (matrices.some((matrix) => matrix && countNonFinite(matrix) > 0)) {
    throw new InputError(`${id} diverged. Raise its damping or lower its learning rate.`);
  }
}

export function runChain(chain: Chain, { layer, previous, aim, ...problem }: Problem, monitor: Monitor): Solution {
  const aiming = aimingLink(chain);
  const statistics = aim?.statistics ?? problem.statistics;
  const aimed =
    aim && aiming && chain.some(({ method }) => !method.ownDenseTarget)
      ? aimedWeight(problem.weight, aim, Number(aiming.request.options.targetDamping), monitor)
      : problem.weight;
  const notes: Solution['notes'] = {};
  let result = previous;
  for (const [index, { method, request }] of chain.entries()) {
    const part = partOf(monitor, index / chain.length, (index + 1) / chain.length);
    part.progress(0);
    result = layerWise(method).run({
      ...request,
      layer,
      weight: method.ownDenseTarget ? problem.weight : aimed,
      previous: result,
      cross: aim?.cross,
      outputGram: problem.outputGram,
      monitor: part,
      get statistics(): Statistics {
        if (!statistics) throw new InputError(`${method.id} needs calibration statistics.`);
        return statistics;
      },
      note(key, value) {
        notes[key] = value;
      },
    });
    assertFinite(result, method.id);
  }
  if (!result) throw new InputError('A step needs at least one method.');
  return { result, notes };
}
