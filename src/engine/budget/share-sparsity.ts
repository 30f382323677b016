// Shares a sparsity, or the N of N:M, out among layers.

import { InputError } from '../../base/errors';
import { range } from '../../base/range';
import { sum } from '../../base/sum';
import { chooseLevels, sparsityLevels } from '../../methods/budget-dp';
import { owlKeptPerGroup, owlSparsities } from '../../methods/owl';
import { rmiKeptPerGroup, rmiSparsities } from '../../methods/rmi';
import { formatPercent } from '../../protocol/format';
import { sparsityAt } from '../../protocol/levels';
import type { BudgetBasis, BudgetLayer } from '../../protocol/plan';
import type { Level } from '../../protocol/recipe';
import { readingsOf } from './damage';

/** How far from the mean sparsity a layer may be put. Beyond that, the layers' damages no longer add up. */
const REACH = 0.25;
const HIGHEST_SPARSITY = 0.95;
/** Fewer than the paper's 10,000, so that a preview keeps up with a slider. */
export const BUCKETS = 4000;

const weightsIn = (layers: readonly BudgetLayer[]): number => sum(layers, ({ weights }) => weights);

/** The level at which the free layers make up for the pinned ones. An N:M pattern holds for the free layers alone. */
export function meanOfFree(layers: readonly BudgetLayer[], fixed: ReadonlyMap<string, Level>, asked: Level): Level {
  const free = weightsIn(layers.filter(({ name }) => !fixed.has(name)));
  if (asked.sparsity === undefined || fixed.size === 0 || free === 0) return asked;
  const removed = sum(layers, ({ name, weights }) => weights * sparsityAt(fixed.get(name) ?? {}));
  const sparsity = (asked.sparsity * weightsIn(layers) - removed) / free;
  if (sparsity <= Math.max(HIGHEST_SPARSITY, asked.sparsity))
    return { sparsity: Math.max(0, Number(sparsity.toFixed(12))) };
  const most = formatPercent((removed + HIGHEST_SPARSITY * free) / weightsIn(layers));
  throw new InputError(`With these pins, the sparsity can be ${most} at most. Ask for less, or pin fewer layers.`);
}

function byBlock({ allocate, ranks = [] }: BudgetBasis, free: readonly BudgetLayer[], asked: Level): Level[] {
  const blocks = [...new Set(free.map(({ block }) => block))];
  const own = blocks.map((block) => ranks[block]);
  const sizes = blocks.map((block) => weightsIn(free.filter((layer) => layer.block === block)));
  const [keep, of] = asked.pattern?.split(':').map(Number) ?? [];
  const [sparsities, kept]: [typeof owlSparsities, typeof owlKeptPerGroup] =
    allocate === 'owl' ? [owlSparsities, owlKeptPerGroup] : [rmiSparsities, rmiKeptPerGroup];
  const levels: Level[] = asked.pattern
    ? kept(own, { keep, of }, { sizes }).map((n) => ({ pattern: `${n}:${of}` }))
    : sparsities(own, sparsityAt(asked), { sizes }).map((sparsity) => ({ sparsity }));
  return free.map(({ block }) => levels[blocks.indexOf(block)]);
}

/** The asked level first, then those around it. */
function levelsAround(asked: Level): Level[] {
  const of = Number(asked.pattern?.split(':')[1]);
  const all: Level[] = asked.pattern
    ? range(of).map((index) => ({ pattern: `${index + 1}:${of}` }))
    : sparsityLevels(HIGHEST_SPARSITY).map((sparsity) => ({ sparsity }));
  const distanceOf = (level: Level): number => Math.abs(sparsityAt(level) - sparsityAt(asked));
  return [asked, ...all.filter((level) => distanceOf(level) > 0 && distanceOf(level) <= REACH)];
}

function byProgramme(basis: BudgetBasis, free: readonly BudgetLayer[], asked: Level): Level[] {
  const [levels, { damage }] = [levelsAround(asked), readingsOf(basis)];
  const choices = free.map((layer) =>
    levels.map((level) => ({ cost: layer.weights * (1 - sparsityAt(level)), error: damage(layer, level) })),
  );
  const chosen = chooseLevels(choices, weightsIn(free) * (1 - sparsityAt(asked)), BUCKETS);
  return free.map((_, index) => levels[chosen?.[index] ?? 0]);
}

/** One level for each free layer, with the mean of `asked`. */
export function shareSparsity(basis: BudgetBasis, free: readonly BudgetLayer[], asked: Level): Level[] {
  if (basis.allocate === 'uniform' || free.length === 0) return free.map(() => asked);
  return (basis.allocate === 'dp' ? byProgramme : byBlock)(basis, free, asked);
}
