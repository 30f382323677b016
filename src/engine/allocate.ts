// Gives each layer of a step its own level: a share of the step's sparsity or size, or that of its pin.
import { InputError } from '../base/errors';
import type { Monitor } from '../base/monitor';
import type { Chain } from '../methods/chain';
import type { Level } from '../protocol/recipe';
import { byMagnitudes } from './allocate-global';
import { measureBasis } from './budget/basis';
import { allocates } from './budget/pins';
import { fixedBy, shareOut } from './budget/share';
import { meanOfFree } from './budget/share-sparsity';
import { describePattern } from './describe';
import { chainAt, type PlannedStep } from './plan';
import type { Workspace } from './workspace';

/** The step's sparsity or pattern, which may be its method's default. */
function askedOf({ chain }: PlannedStep): Level | undefined {
  const pattern = chain.find(({ request }) => request.pattern)?.request.pattern;
  return pattern && (pattern.kind === 'n:m' ? { pattern: describePattern(pattern) } : { sparsity: pattern.sparsity });
}

async function levelsOf(workspace: Workspace, planned: PlannedStep, monitor: Monitor): Promise<Map<string, Level>> {
  const { step, layers, pinned = new Map<string, Level>() } = planned;
  const { size, allocate = 'uniform' } = step;
  const budget = size === undefined ? askedOf(planned) : { size };
  if (allocate === 'global' && (size !== undefined || askedOf(planned)?.pattern))
    throw new InputError('The global allocation shares out a sparsity, not an N:M pattern or a size.');
  if (!budget && allocate === 'uniform') return pinned;
  if (!budget)
    throw new InputError(`${allocate} shares out a sparsity or a size. Give ${step.methods.join(',')} a size.`);
  const { basis } = await measureBasis(workspace, planned, false, monitor);
  if (allocate !== 'global')
    return new Map(shareOut(basis, budget, pinned).layers.map(({ name, level }) => [name, level]));
  const fixed = fixedBy(pinned, budget);
  const free = layers.filter(({ name }) => !fixed.has(name));
  const { sparsity = 0 } = meanOfFree(basis.layers, fixed, budget as Level);
  const shares = await byMagnitudes(workspace, free, sparsity, monitor);
  return new Map(layers.map(({ name }) => [name, { ...shares.get(name), ...pinned.get(name) }]));
}

/** Each layer's own chain, or undefined if they all share the step's. */
export async function allocate(
  workspace: Workspace,
  planned: PlannedStep,
  monitor: Monitor,
): Promise<Map<string, Chain> | undefined> {
  if (!allocates(planned.step)) return undefined;
  const levels = await levelsOf(workspace, planned, monitor);
  return new Map(planned.layers.map(({ name }) => [name, chainAt(planned.step, levels.get(name))]));
}
