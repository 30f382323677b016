import { type Monitor, partOf } from '../../base/monitor';
import type { CompareRequests } from '../../protocol/compare';
import type { Recipe } from '../../protocol/recipe';
import { applySteps } from '../apply';
import type { Subject } from '../evaluate';
import type { OpenModels } from '../open-models';
import { planSteps } from '../plan';
import { writeReport } from '../report/write';
import type { Call, Handlers } from '../serve';
import { DENSE } from '../weights';
import type { Workspace } from '../workspace';
import { compareCheckpoints } from './checkpoints';
import { compareMethods } from './methods';
import { comparePrompt } from './prompt';

export type Working = <Result>(
  recipe: Recipe,
  call: Call,
  work: (workspace: Workspace, monitor: Monitor) => Promise<Result>,
) => Promise<Result & { warnings: string[] }>;

export function compareHandlers(models: OpenModels, working: Working): Handlers<CompareRequests> {
  return {
    comparePrompt: (request, call) =>
      working(request.recipe, call, async (workspace, monitor) => {
        const { model, source, cache } = workspace;
        const { steps } = planSteps(model, request.recipe.steps, source);
        const { results } = await applySteps(workspace, steps, partOf(monitor, 0, 0), steps.length);
        const subjects: Subject[] = [{ model, results: DENSE }];
        if (request.other !== undefined) subjects.push({ model: await models.get(request.other), results: DENSE });
        else if (results.size > 0) subjects.push({ model, results });
        return comparePrompt(cache, subjects, request, monitor, (now) => call.emit({ kind: 'continuations', ...now }));
      }),

    compareMethods: (request, call) =>
      working(request.recipe, call, (workspace, monitor) =>
        compareMethods(workspace, request, monitor, (now) => call.emit({ kind: 'trials', ...now })),
      ),

    compareCheckpoints: ({ recipe, other, calibrated }, call) =>
      working(recipe, call, async (workspace, monitor) =>
        compareCheckpoints(workspace, await models.get(other), calibrated, monitor),
      ),

    report: (request, call) =>
      working(request.recipe, call, async (workspace, monitor) => {
        await writeReport(workspace, models, request, monitor);
        return { path: request.path };
      }),
  };
}
