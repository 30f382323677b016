// What every request on a recipe does first and last.
import { type Monitor, partOf } from '../base/monitor';
import { onProviderFallback } from '../graph/provider';
import { type Recipe, recipeSchema, type Step } from '../protocol/recipe';
import { type Applied, applySteps } from './apply';
import { chooseSteps } from './auto/choose';
import type { Cache } from './cache';
import type { OpenModels } from './open-models';
import { type PlannedRecipe, planSteps } from './plan';
import { monitorOf } from './progress';
import { validated } from './recipe-file';
import { outlastingLosses } from './restore';
import type { Call } from './serve';
import { discardSpills } from './states';
import { Warnings } from './warnings';
import { openWorkspace, type Workspace } from './workspace';

/** Opens the recipe's workspace for `work`, and adds the warnings that it raised to its result. */
export type Working = <Result>(
  recipe: Recipe,
  call: Call,
  work: (workspace: Workspace, monitor: Monitor) => Promise<Result>,
) => Promise<Result & { warnings: string[] }>;

export function workingOn(models: OpenModels, cache: Cache): Working {
  return async (recipe, call, work) => {
    const warnings = new Warnings();
    const checked = validated(recipeSchema, recipe, 'The recipe');
    try {
      return await outlastingLosses(cache, async () => {
        const workspace = await openWorkspace(models, cache, checked);
        const monitor = monitorOf(call, warnings);
        onProviderFallback(monitor.warn);
        return { ...(await work({ ...workspace, cluster: call.cluster }, monitor)), warnings: warnings.list() };
      });
    } finally {
      discardSpills();
      cache.trim();
    }
  };
}

/** For a request that builds on steps which the user has already run, so they show no progress and no warning. */
export async function appliedBefore(
  workspace: Workspace,
  asked: readonly Step[],
  monitor: Monitor,
): Promise<Applied & Pick<PlannedRecipe, 'outcome'>> {
  const chosen = (await chooseSteps(workspace, asked, monitor)) ?? asked;
  const { steps, outcome } = planSteps(workspace.model, chosen, workspace.source);
  return { ...(await applySteps(workspace, steps, partOf(monitor, 0, 0), steps.length)), outcome };
}
