// Runs a recipe's steps over the unchanged checkpoint.
import { type Monitor, partOf } from '../base/monitor';
import type { Handle, ModelState } from '../protocol/reports';
import { runLayerStep, type StoredReport } from './layer-step';
import type { PlannedStep } from './plan';
import { Shares } from './progress';
import { reportKeyOf } from './schedule';
import { prepareSource } from './statistics/cached';
import { runModelStep, type StepEnd } from './training/model-step';
import { pendingWork } from './training/pending';
import { isModelLink } from './training/phases';
import { Warnings } from './warnings';
import type { Handles } from './weights';
import type { Workspace } from './workspace';

export interface Applied extends Omit<ModelState, 'warnings'> {
  readonly results: Handles;
}

function reportOf({ cache }: Workspace, results: Handles, name: string): StoredReport | undefined {
  const handle = results.get(name);
  return handle === undefined ? undefined : cache.get<StoredReport>(reportKeyOf(handle));
}

async function runStep(
  workspace: Workspace,
  planned: PlannedStep,
  results: Map<string, Handle>,
  monitor: Monitor,
): Promise<StepEnd> {
  if (planned.phases) return runPhases(workspace, planned.phases, results, monitor);
  if (planned.chain.some(isModelLink)) return runModelStep(workspace, planned, results, monitor);
  const stopAfter = await runLayerStep(workspace, planned, results, monitor);
  const warnings = new Warnings();
  for (const { name } of planned.layers)
    for (const warning of reportOf(workspace, results, name)?.warnings ?? []) warnings.add(warning, name);
  for (const warning of warnings.list()) monitor.warn(warning);
  return { stopAfter };
}

/** Stop Early reaches the last whole-model method alone, since a step records one stop. */
async function runPhases(
  workspace: Workspace,
  phases: readonly PlannedStep[],
  results: Map<string, Handle>,
  monitor: Monitor,
): Promise<StepEnd> {
  const costs = (await pendingWork(workspace, phases, results)).map(({ flops }) => flops);
  const shares = new Shares(
    monitor,
    costs.reduce((sum, flops) => sum + flops, 0),
  );
  const stoppable = phases.findLast(({ chain }) => chain.some(isModelLink));
  let end: StepEnd = {};
  for (const [index, phase] of phases.entries()) {
    const part = { ...shares.next(costs[index]), shouldStop: () => phase === stoppable && monitor.shouldStop() };
    const { stopAfter = end.stopAfter, worse = end.worse } = await runStep(workspace, phase, results, part);
    end = { stopAfter, worse };
  }
  return end;
}

/** `warnFrom` is the first step whose warnings the caller has not seen before. */
export async function applySteps(
  workspace: Workspace,
  steps: readonly PlannedStep[],
  monitor: Monitor,
  warnFrom = 0,
): Promise<Applied> {
  const results = new Map<string, Handle>();
  for (const { warnings } of steps.slice(warnFrom)) for (const warning of warnings) monitor.warn(warning);
  let end: StepEnd = {};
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
    end = await runStep(workspace, planned, results, stepMonitor);
  }
  const layers = workspace.model.tensors.flatMap(({ name }) => reportOf(workspace, results, name)?.state ?? []);
  return { results, layers, ...end };
}
