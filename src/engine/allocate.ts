// Shares a step's sparsity out among its layers.
import { InputError } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import { chooseLevels, sparsityLevels } from '../methods/budget-dp';
import { type Chain, needOf } from '../methods/chain';
import { outlierShare, owlKeptPerGroup, owlSparsities } from '../methods/owl';
import type { Pattern } from '../methods/pattern';
import type { ModelTensor } from '../models/model';
import { byMagnitudes } from './allocate-global';
import { keyOf } from './cache';
import { describePattern } from './describe';
import { fingerprintOf } from './open-models';
import { chainOf, type PlannedStep } from './plan';
import { measureSensitivity } from './sensitivity';
import { calibrate } from './statistics/cached';
import { loadStatistics } from './stored';
import { DENSE, readWeight } from './weights';
import type { Workspace } from './workspace';

/** A layer outside any numbered block counts as a block by itself. */
function blocksOf(layers: readonly ModelTensor[]): ModelTensor[][] {
  const blocks = new Map<number | string, ModelTensor[]>();
  for (const layer of layers)
    blocks.set(layer.block ?? layer.name, [...(blocks.get(layer.block ?? layer.name) ?? []), layer]);
  return [...blocks.values()];
}

async function outlierShareOf(workspace: Workspace, block: readonly ModelTensor[], monitor: Monitor): Promise<number> {
  const { model, cache, source } = workspace;
  const layers = source
    .inputsOf(block)
    .flatMap((input) => input.layers.map(({ name }) => ({ name, handle: source.handleOf(input, DENSE) })));
  const key = keyOf('outlier share', fingerprintOf(model), layers);
  const known = cache.get<number>(key);
  if (known !== undefined) return known;
  await calibrate(workspace, block, monitor);
  const share = outlierShare(layers, ({ name, handle }) => ({
    weight: readWeight(model, name),
    diagonal: loadStatistics(cache, handle)[0].diagonal,
  }));
  cache.put(key, share);
  return share;
}

type Allocator = (
  workspace: Workspace,
  planned: PlannedStep,
  asked: Pattern,
  monitor: Monitor,
) => Promise<Map<string, Pattern>>;

const byOutliers: Allocator = async (workspace, { layers }, asked, monitor) => {
  const blocks = blocksOf(layers);
  const shares: number[] = [];
  for (const [index, block] of blocks.entries()) {
    shares.push(
      await outlierShareOf(workspace, block, partOf(monitor, index / blocks.length, (index + 1) / blocks.length)),
    );
  }
  const sizes = blocks.map((block) => block.reduce((sum, { rows, cols }) => sum + rows * cols, 0));
  const patterns: Pattern[] =
    asked.kind === 'n:m'
      ? owlKeptPerGroup(shares, asked, { sizes }).map((keep) => ({ ...asked, keep }))
      : owlSparsities(shares, asked.sparsity, { sizes }).map((sparsity) => ({ ...asked, sparsity }));
  return new Map(blocks.flatMap((block, index) => block.map(({ name }) => [name, patterns[index]])));
};

/** How far from the asked sparsity a layer may be put. Beyond that, the layers' damages no longer add up. */
const REACH = 0.25;
const HIGHEST_SPARSITY = 0.95;

const densityOf = (pattern: Pattern): number =>
  pattern.kind === 'n:m' ? pattern.keep / pattern.of : 1 - pattern.sparsity;

/** The asked pattern first, then those around it. */
function levelsAround(asked: Pattern): Pattern[] {
  const all: Pattern[] =
    asked.kind === 'n:m'
      ? Array.from({ length: asked.of }, (_, index) => ({ ...asked, keep: index + 1 }))
      : sparsityLevels(HIGHEST_SPARSITY).map((sparsity) => ({ ...asked, sparsity }));
  const distanceOf = (level: Pattern): number => Math.abs(densityOf(level) - densityOf(asked));
  return [asked, ...all.filter((level) => distanceOf(level) > 0 && distanceOf(level) <= REACH)];
}

/**
 * OBC's dynamic programme. The paper runs the model for every layer and level. We run it once for each layer, at the
 * asked level, and take the damage at the others to follow the layer's own error.
 */
const byProgramme: Allocator = async (workspace, { chain, layers }, asked, monitor) => {
  const levels = levelsAround(asked);
  const [{ method }] = chain;
  const structured = method.patterns.includes('structured');
  const methods = [structured || needOf(chain.slice(0, 1)) !== 'gram' ? method.id : 'sparsegpt'];
  const measure = async (level: Pattern, thorough: boolean, part: Monitor): Promise<Map<string, number>> => {
    const setting = level.kind === 'n:m' ? { pattern: describePattern(level) } : { sparsity: level.sparsity };
    const step = { methods, layers: layers.map(({ name }) => name), ...setting };
    const report = await measureSensitivity(workspace, { step, thorough }, part);
    return new Map(report.layers.map(({ name, sensitivity }) => [name, sensitivity]));
  };
  const curves: Map<string, number>[] = [];
  for (const [index, level] of levels.entries()) {
    curves.push(
      await measure(level, false, partOf(monitor, index / levels.length / 2, (index + 1) / levels.length / 2)),
    );
  }
  const damages =
    workspace.model.cannotRun || workspace.calibration.stats
      ? curves[0]
      : await measure(asked, true, partOf(monitor, 0.5, 1));
  const choices = layers.map(({ name, rows, cols }) => {
    const damagePerError = (damages.get(name) ?? 0) / (curves[0].get(name) || 1);
    return levels.map((level, index) => ({
      cost: rows * cols * densityOf(level),
      error: damagePerError * (curves[index].get(name) ?? 0),
    }));
  });
  const chosen = chooseLevels(
    choices,
    choices.reduce((sum, [{ cost }]) => sum + cost, 0),
  );
  return new Map(layers.map(({ name }, index) => [name, levels[chosen?.[index] ?? 0]]));
};

const ALLOCATORS = { uniform: undefined, owl: byOutliers, dp: byProgramme, global: byMagnitudes };

/** Each layer's own chain, or undefined if they all share the step's. */
export async function allocate(
  workspace: Workspace,
  planned: PlannedStep,
  monitor: Monitor,
): Promise<Map<string, Chain> | undefined> {
  const { step, chain } = planned;
  const allocator = ALLOCATORS[step.allocate ?? 'uniform'];
  if (!allocator) return undefined;
  const asked = chain.find(({ request }) => request.pattern)?.request.pattern;
  if (!asked) throw new InputError(`${step.allocate} shares out a sparsity, and ${step.methods.join(',')} takes none.`);
  const patterns = await allocator(workspace, planned, asked, monitor);
  return new Map([...patterns].map(([name, pattern]) => [name, chainOf(step, pattern)]));
}
