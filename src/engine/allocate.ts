// Shares a step's sparsity out among its layers.
import { InputError } from '../base/errors';
import type { Monitor } from '../base/monitor';
import type { Chain } from '../methods/chain';
import { outlierShare, owlKeptPerGroup, owlSparsities } from '../methods/owl';
import type { Pattern } from '../methods/pattern';
import type { ModelTensor } from '../models/model';
import { keyOf } from './cache';
import { fingerprintOf } from './open-models';
import { chainOf, type PlannedStep } from './plan';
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

/** Each layer's own chain, or undefined if they all share the step's. */
export async function allocate(
  workspace: Workspace,
  { step, chain, layers }: PlannedStep,
  monitor: Monitor,
): Promise<Map<string, Chain> | undefined> {
  if (step.allocate !== 'owl') return undefined;
  const asked = chain.find(({ request }) => request.pattern)?.request.pattern;
  if (!asked) throw new InputError(`OWL shares out a sparsity, and ${step.methods.join(',')} takes none.`);
  const blocks = blocksOf(layers);
  const shares: number[] = [];
  for (const block of blocks) shares.push(await outlierShareOf(workspace, block, monitor));
  const sizes = blocks.map((block) => block.reduce((sum, { rows, cols }) => sum + rows * cols, 0));
  const patterns: Pattern[] =
    asked.kind === 'n:m'
      ? owlKeptPerGroup(shares, asked, { sizes }).map((keep) => ({ ...asked, keep }))
      : owlSparsities(shares, asked.sparsity, { sizes }).map((sparsity) => ({ ...asked, sparsity }));
  return new Map(blocks.flatMap((block, index) => block.map(({ name }) => [name, chainOf(step, patterns[index])])));
}
