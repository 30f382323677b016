import type { Monitor } from '../base/monitor';
import { costOf } from '../methods/chain';
import type { Estimate, Handle } from '../protocol/reports';
import { isSolved } from './layer-step';
import { type PlannedStep, shapeOf } from './plan';
import { flopsOfPasses, type PendingPass, pendingOf, scheduleStep } from './schedule';
import { secondsFor } from './speed';
import { prepareSource } from './statistics/cached';
import { gramBytesOf } from './statistics/source';
import type { Workspace } from './workspace';

/** Node, ONNX Runtime and its arenas. */
const RUNTIME_BYTES = 500e6;

function bytesOf({ parts, gatherFlops }: PendingPass, activationBytes: number): number {
  const jobs = parts.flatMap((part) => part.jobs);
  const grams = parts.reduce((sum, { input }) => sum + (input ? gramBytesOf(input) : 0), 0);
  const solver = Math.max(
    ...jobs.map(({ tensor, chain }) => costOf(chain, shapeOf(tensor)).bytes + 16 * tensor.rows * tensor.cols),
  );
  return grams + solver + (gatherFlops > 0 ? grams + activationBytes : 0);
}

/** The time and memory of whatever the cache does not hold of these steps. */
export async function estimateSteps(
  workspace: Workspace,
  steps: readonly PlannedStep[],
  monitor: Monitor,
): Promise<Omit<Estimate, 'warnings'>> {
  if (steps.some(({ inputs }) => inputs)) await prepareSource(workspace, monitor);
  const results = new Map<string, Handle>();
  const pending = steps.flatMap((planned) =>
    pendingOf(workspace, scheduleStep(workspace, planned, results), (job) => isSolved(workspace, job)),
  );
  const last = steps.at(-1);
  for (const warning of last?.warnings ?? []) monitor.warn(warning);
  const activationBytes = pending.some((pass) => pass.gatherFlops > 0) ? workspace.source.workingBytes() : 0;
  return {
    seconds: secondsFor(flopsOfPasses(pending)),
    bytes: RUNTIME_BYTES + Math.max(0, ...pending.map((pass) => bytesOf(pass, activationBytes))),
    layers: last?.layers.length ?? 0,
  };
}
