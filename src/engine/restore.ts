// Computes again what was lost from the cache, or damaged in it.
import type { Monitor } from '../base/monitor';
import type { Step } from '../protocol/recipe';
import type { Handle } from '../protocol/reports';
import { applySteps } from './apply';
import type { Cache } from './cache';
import { planSteps } from './plan';
import { prepareSource, statisticsOf } from './statistics/cached';
import type { Input } from './statistics/source';
import { LostEntry } from './stored';
import { DENSE, type Handles } from './weights';
import type { Workspace } from './workspace';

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
  let origin: { input: Input; upstream: Handles } | undefined;
  const onScheduled: Workspace['onScheduled'] = (statistics, input, upstream) => {
    if (statistics === handle) origin = { input, upstream };
  };
  await applySteps({ ...workspace, onScheduled }, planned, monitor, steps.length);
  if (cache.has(handle) || source.unavailable) return;
  await prepareSource(workspace, monitor);
  for (const input of source.inputsOf(model.tensors.filter(({ compressible }) => compressible)))
    onScheduled(source.handleOf(input, DENSE), input, DENSE);
  if (origin) await statisticsOf(workspace, [origin.input], origin.upstream, monitor);
}
