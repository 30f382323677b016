import type { Monitor } from '../base/monitor';
import { costOf } from '../methods/chain';
import type { Estimate } from '../protocol/reports';
import { type PlannedStep, shapeOf } from './plan';
import type { PendingPass } from './schedule';
import { secondsFor } from './speed';
import { prepareSource } from './statistics/cached';
import { gramBytesOf } from './statistics/source';
import { pendingWork } from './training/pending';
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
  const work = await pendingWork(workspace, steps);
  const pending = work.flatMap(({ passes }) => passes);
  const last = steps.at(-1);
  for (const warning of last?.warnings ?? []) monitor.warn(warning);
  const activationBytes = pending.some((pass) => pass.gatherFlops > 0) ? workspace.source.workingBytes() : 0;
  return {
    seconds: secondsFor(work.reduce((sum, { flops }) => sum + flops, 0)),
    bytes:
      RUNTIME_BYTES +
      Math.max(0, ...pending.map((pass) => bytesOf(pass, activationBytes)), ...work.map(({ run }) => run?.bytes ?? 0)),
    layers: last?.layers.length ?? 0,
  };
}
