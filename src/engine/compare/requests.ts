import type { CompareRequests } from '../../protocol/compare';
import type { Subject } from '../evaluate';
import type { OpenModels } from '../open-models';
import { writeReport } from '../report/write';
import type { Handlers } from '../serve';
import { DENSE } from '../weights';
import { appliedBefore, type Working } from '../working';
import { compareCheckpoints } from './checkpoints';
import { compareMethods } from './methods';
import { comparePrompt } from './prompt';

export function compareHandlers(models: OpenModels, working: Working): Handlers<CompareRequests> {
  return {
    comparePrompt: (request, call) =>
      working(request.recipe, call, async (workspace, monitor) => {
        const { model, cache } = workspace;
        const { results } = await appliedBefore(workspace, request.recipe.steps, monitor);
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
