// Computes again what was lost from the cache, or damaged in it.
import { type Monitor, partOf } from '../base/monitor';
import type { Step } from '../protocol/recipe';
import type { Handle } from '../protocol/reports';
import { applySteps } from './apply';
import type { Cache } from './cache';
import { planSteps } from './plan';
import { prepareSource, statisticsOf } from './statistics/cached';
import { LostEntry } from './stored';
import { DENSE } from './weights';
import type { Origin, Workspace } from './workspace';

/** Starts `work` again whenever it misses an entry that it had counted on. It then finds that one not done. */
export async function outlastingLosses<Result>(cache: Cache, work: () => Promise<Result>): Promise<Result> {
  const lost = new Set<Handle>();
  for (;;) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof LostEntry) || lost.has(error.handle)) throw error;
      lost.add(error.handle);
      cache.dropDamaged();
    }
  }
}

/** Brings back a result or a statistic of the recipe that a view has missed. */
export async function restoreEntry(
  workspace: Workspace,
  steps: readonly Step[],
  handle: Handle,
  monitor: Monitor,
): Promise<void> {
  const { model, cache, source } = workspace;
  const planned = planSteps(model, steps, source).steps;
  let origin: Origin | undefined;
  const onScheduled: Workspace['onScheduled'] = (statistics, given) => {
    if (statistics === handle) origin = given;
  };
  await applySteps({ ...workspace, onScheduled }, planned, monitor, steps.length);
  if (cache.has(handle) || source.unavailable) return;
  await prepareSource(workspace, monitor);
  for (const input of source.inputsOf(model.tensors.filter(({ compressible }) => compressible)))
    onScheduled(source.handleOf(input, DENSE), { workspace, input, upstream: DENSE });
  if (!origin) return;
  await origin.workspace.source.sampling?.write(partOf(monitor, 0, 0));
  await statisticsOf(origin.workspace, [origin.input], origin.upstream, monitor);
}
