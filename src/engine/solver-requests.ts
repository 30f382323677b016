import type { SolverRequests } from '../protocol/requests';
import { applySteps } from './apply';
import { chooseSteps, withStandIns } from './auto/choose';
import { planHandlers } from './budget/requests';
import type { Cache } from './cache';
import { checkCluster } from './cluster/client';
import { compareHandlers } from './compare/requests';
import { diffModels } from './diff';
import { estimateSteps } from './estimate';
import { evaluate } from './evaluate';
import { expectedExport, exportChoices, exportSteps, fitterFor, planExport } from './exporting';
import type { OpenModels } from './open-models';
import { planSteps } from './plan';
import { monitorOf } from './progress';
import { restoreEntry } from './restore';
import { selectLayers } from './selection';
import { measureSensitivity } from './sensitivity';
import type { Handlers } from './serve';
import { cachedDenseStatistics, calibrate, prepareSource, withLayersOnTheWay } from './statistics/cached';
import { writeStatistics } from './statistics/write';
import { Warnings } from './warnings';
import { DENSE } from './weights';
import { appliedBefore, workingOn } from './working';

export function solverHandlers(models: OpenModels, cache: Cache): Handlers<SolverRequests> {
  const working = workingOn(models, cache);
  return {
    ...compareHandlers(models, working),
    ...planHandlers(working),

    apply: ({ recipe, seenSteps }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        const chosen = await chooseSteps(workspace, recipe.steps, monitor);
        const { steps } = planSteps(workspace.model, chosen ?? recipe.steps, workspace.source);
        const { layers, stopAfter, worse } = await applySteps(workspace, steps, monitor, seenSteps);
        return { layers, stopAfter, worse, steps: chosen };
      }),

    estimate: ({ recipe, target }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        const { model, source } = workspace;
        const { standIns, budgetSeconds } = withStandIns(recipe.steps);
        const { steps, outcome } = target
          ? planExport(workspace, standIns, target)
          : planSteps(model, standIns, source);
        const allocates = steps.some(({ step }) => (step.allocate ?? 'uniform') !== 'uniform');
        if (call.cluster && allocates) await checkCluster(call.cluster, monitor);
        const estimate = await estimateSteps(
          workspace,
          steps,
          monitor,
          target && expectedExport(model, outcome, target),
        );
        return {
          ...estimate,
          seconds: Math.max(estimate.seconds, budgetSeconds),
          budgeted: budgetSeconds > 0 || undefined,
        };
      }),

    restore: ({ recipe, handle }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        const chosen = await chooseSteps(workspace, recipe.steps, monitor);
        await restoreEntry(workspace, chosen ?? recipe.steps, handle, monitor);
        return {};
      }),

    calibrate: ({ recipe, layers, cachedOnly }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        if (cachedOnly && workspace.source.unavailable) return { layers: [] };
        await prepareSource(workspace, monitor);
        if (!cachedOnly)
          await calibrate(workspace, withLayersOnTheWay(workspace, selectLayers(workspace.model, layers)), monitor);
        return { layers: cachedDenseStatistics(workspace) };
      }),

    writeStatistics: ({ recipe, layers, path }, call) =>
      working(recipe, call, async (workspace, monitor) => ({
        layers: await writeStatistics(workspace, layers, path, monitor),
      })),

    sensitivity: ({ recipe, ...request }, call) =>
      working(recipe, call, (workspace, monitor) =>
        measureSensitivity(
          workspace,
          {
            ...request,
            onMeasured: (layer) => call.emit({ kind: 'sensitivity', ...layer }),
          },
          monitor,
        ),
      ),

    evaluate: ({ recipe, data, dense }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        const { model } = workspace;
        const { results } = await appliedBefore(workspace, recipe.steps, monitor);
        const reference = { model: dense === undefined ? model : await models.get(dense), results: DENSE };
        const compressed = dense !== undefined || results.size > 0 ? { model, results } : undefined;
        return evaluate(cache, reference, compressed, data, monitor);
      }),

    async diff({ a, b }, call) {
      const warnings = new Warnings();
      const { tensors } = diffModels(await models.get(a), await models.get(b), monitorOf(call, warnings));
      return { tensors, warnings: warnings.list() };
    },

    exportChoices: ({ recipe }, call) =>
      working(recipe, call, async (workspace, monitor) => ({
        choices: await exportChoices(workspace, recipe.steps, monitor),
      })),

    export: ({ recipe, target }, call) =>
      working(recipe, call, async (workspace, monitor) => {
        const steps = await chooseSteps(workspace, recipe.steps, monitor, fitterFor(workspace.model, target));
        return { layers: await exportSteps(workspace, steps ?? recipe.steps, target, monitor), steps };
      }),
  };
}
