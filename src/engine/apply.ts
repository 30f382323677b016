// Runs a recipe's steps over the unchanged checkpoint.
import { type Monitor, partOf } from '../base/monitor';
import type { Handle, ModelState } from '../protocol/reports';
import { runLayerStep, type StoredReport } from './layer-step';
import type { PlannedStep } from './plan';
import { reportKeyOf } from './schedule';
import { prepareSource } from './statistics/cached';
import { Warnings } from './warnings';
import type { Handles } from './weights';
import type { Workspace } from './workspace';

export interface Applied extends Omit<ModelState, 'warnings'> {
  readonly results: Handles;
}

/** `warnFrom` is the first step whose warnings the caller has not seen before. */
export async function applySteps(
  workspace: Workspace,
  steps: readonly PlannedStep[],
  monitor: Monitor,
  warnFrom = 0,
): Promise<Applied> {
  const { model, cache } = workspace;
  const results = new Map<string, Handle>();
  const reportOf = (name: string): StoredReport | undefined => {
    const handle = results.get(name);
    return handle === undefined ? undefined : cache.get<StoredReport>(reportKeyOf(handle));
  };
  for (const { warnings } of steps.slice(warnFrom)) for (const warning of warnings) monitor.warn(warning);
  let stopAfter: number | undefined;
  for (const [index, planned] of steps.entries()) {
    const isLast = index === steps.length - 1;
    const stepMonitor: Monitor = {
      // The steps that the caller has seen are nearly always cached.
      ...(index < warnFrom
        ? partOf(monitor, 0, 0)
        : partOf(
            monitor,
            (index - warnFrom) / (steps.length - warnFrom),
            (index + 1 - warnFrom) / (steps.length - warnFrom),
          )),
      warn: index < warnFrom ? () => {} : monitor.warn,
      shouldStop: () => isLast && monitor.shouldStop(),
    };
    if (planned.inputs) await prepareSource(workspace, stepMonitor);
    stopAfter = await runLayerStep(workspace, planned, results, stepMonitor);
    if (index < warnFrom) continue;
    const warnings = new Warnings();
    for (const { name } of planned.layers)
      for (const warning of reportOf(name)?.warnings ?? []) warnings.add(warning, name);
    for (const warning of warnings.list()) monitor.warn(warning);
  }
  return { results, stopAfter, layers: model.tensors.flatMap(({ name }) => reportOf(name)?.state ?? []) };
}
