// Shares a size out as bit widths. Layers of one scheme get the same.

import { InputError } from '../../base/errors';
import { entryOf } from '../../base/memoized';
import { sum } from '../../base/sum';
import { chooseLevels } from '../../methods/budget-dp';
import { formatBytes } from '../../protocol/format';
import { BIT_LEVELS } from '../../protocol/levels';
import type { BudgetBasis, BudgetLayer } from '../../protocol/plan';
import type { Level } from '../../protocol/recipe';
import { readingsOf } from './damage';
import { BUCKETS } from './share-sparsity';

/** The whole model's bytes, with each layer at the level that `levelOf` gives. */
export function modelBytes(basis: BudgetBasis, levelOf: (layer: BudgetLayer) => Level): number {
  const { bytes } = readingsOf(basis);
  return Math.ceil(basis.otherBytes + sum(basis.layers, (layer) => bytes(layer, levelOf(layer))) - 1e-6);
}

/** The model's bytes with all free layers at each of BIT_LEVELS, the widest first. */
export function uniformSizes(basis: BudgetBasis, fixed: ReadonlyMap<string, Level>): number[] {
  return BIT_LEVELS.map((level) => modelBytes(basis, ({ name }) => fixed.get(name) ?? level));
}

function groupsOf(layers: readonly BudgetLayer[], by: 'scheme' | 'block'): BudgetLayer[][] {
  const groups = new Map<string | number, BudgetLayer[]>();
  for (const layer of layers) entryOf(groups, layer[by], () => []).push(layer);
  return [...groups.values()];
}

/** Three digits, rounded up, so that the figure works as a size. */
function enough(bytes: number): string {
  const unit = 10 ** Math.max(0, Math.floor(Math.log10(bytes)) - 2);
  return formatBytes(Math.ceil(bytes / unit) * unit);
}

/**
 * One level for each free layer. `uniform` takes the widest that fits. The papers of owl and rmi share out no bits, so
 * we start there too, and widen the blocks that they would prune least while there is room.
 */
export function shareSize(
  basis: BudgetBasis,
  free: readonly BudgetLayer[],
  fixed: ReadonlyMap<string, Level>,
  size: number,
): Level[] {
  const { allocate, ranks = [] } = basis;
  const { bytes, damage } = readingsOf(basis);
  const sizes = uniformSizes(basis, fixed);
  const fitting = sizes.findIndex((total) => total <= size);
  if (fitting < 0) {
    const pinned = fixed.size > 0 ? ' and the pinned layers' : '';
    throw new InputError(
      `The model cannot be made as small as ${formatBytes(size)}. At 2 bits it takes ${enough(sizes.at(-1) as number)}, ` +
        `with the ${formatBytes(basis.otherBytes)} of its other tensors${pinned}.`,
    );
  }
  const chosen = new Map(free.map((layer) => [layer, fitting]));
  const bytesAt = (group: readonly BudgetLayer[], at: number): number =>
    sum(group, (layer) => bytes(layer, BIT_LEVELS[at]));
  let spare = size - sizes[fitting];
  if (allocate === 'dp') {
    const groups = groupsOf(free, 'scheme');
    const choices = groups.map((group) =>
      BIT_LEVELS.map((level, at) => ({ cost: bytesAt(group, at), error: sum(group, (layer) => damage(layer, level)) })),
    );
    const best = chooseLevels(choices, bytesAt(free, fitting) + spare, BUCKETS);
    for (const [index, group] of groups.entries())
      for (const layer of group) chosen.set(layer, best?.[index] ?? fitting);
  } else if (allocate !== 'uniform' && fitting > 0) {
    const importance = ([{ block }]: BudgetLayer[]): number => (allocate === 'owl' ? ranks[block] : -ranks[block]);
    for (const block of groupsOf(free, 'block').sort((a, b) => importance(b) - importance(a))) {
      spare -= bytesAt(block, fitting - 1) - bytesAt(block, fitting);
      if (spare < 0) break;
      for (const layer of block) chosen.set(layer, fitting - 1);
    }
  }
  return [...chosen.values()].map((at) => BIT_LEVELS[at]);
}
