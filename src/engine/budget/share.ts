// From a measured basis to a level for each layer. A preview and the step that it becomes both go through here.
import { sum } from '../../base/sum';
import { isDense, sparsityAt } from '../../protocol/levels';
import type { Allocation, Budget, BudgetBasis, BudgetLayer } from '../../protocol/plan';
import type { Level } from '../../protocol/recipe';
import { readingsOf } from './damage';
import { modelBytes, shareSize } from './share-size';
import { meanOfFree, shareSparsity } from './share-sparsity';

/** The pins that take a layer out of the sharing. One that only sets the bits leaves a layer's sparsity free. */
export function fixedBy(pins: ReadonlyMap<string, Level>, { size }: Budget): Map<string, Level> {
  const fixes = (level: Level): boolean =>
    size !== undefined || isDense(level) || !isDense({ ...level, bits: undefined });
  return new Map([...pins].filter(([, level]) => fixes(level)));
}

function levelsFor(basis: BudgetBasis, budget: Budget, pins: ReadonlyMap<string, Level>): Map<BudgetLayer, Level> {
  const { size, sparsity, pattern } = budget;
  const fixed = fixedBy(pins, budget);
  const free = basis.layers.filter(({ name }) => !fixed.has(name));
  const levels =
    size === undefined
      ? shareSparsity(basis, free, meanOfFree(basis.layers, fixed, pattern ? { pattern } : { sparsity }))
      : shareSize(basis, free, fixed, size);
  const shared = new Map(free.map((layer, index) => [layer, levels[index]]));
  return new Map(basis.layers.map((layer) => [layer, { ...shared.get(layer), ...pins.get(layer.name) }]));
}

export function shareOut(basis: BudgetBasis, budget: Budget, pins: ReadonlyMap<string, Level>): Allocation {
  const levels = levelsFor(basis, budget, pins);
  const { damage } = readingsOf(basis);
  const damageOf = (of: Map<BudgetLayer, Level>): number =>
    sum([...of], ([layer, level]) =>
      damage(layer, budget.size === undefined ? { sparsity: sparsityAt(level) } : level),
    );
  const uniform = basis.allocate === 'dp' ? damageOf(levelsFor({ ...basis, allocate: 'uniform' }, budget, pins)) : 0;
  return {
    layers: [...levels].map(([{ name }, level]) => ({ name, level, pinned: pins.has(name) })),
    sparsity:
      sum([...levels], ([{ weights }, level]) => weights * sparsityAt(level)) /
      sum(basis.layers, ({ weights }) => weights),
    bytes: budget.size === undefined ? undefined : modelBytes(basis, (layer) => levels.get(layer) as Level),
    damageShare: uniform > 0 ? damageOf(levels) / uniform : undefined,
  };
}
