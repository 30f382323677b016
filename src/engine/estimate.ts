import type { Monitor } from '../base/monitor';
import { sum } from '../base/sum';
import type { Estimate } from '../protocol/reports';
import { measureBasis } from './budget/basis';
import { allocates } from './budget/pins';
import { RUNTIME_BYTES } from './footprint';
import type { PlannedStep } from './plan';
import { checkPasses, checkTraining, claimRoom, type Writing } from './room';
import { secondsFor } from './speed';
import { prepareSource } from './statistics/cached';
import { pendingWork } from './training/pending';
import type { Workspace } from './workspace';

/** Loading, encoding and writing a byte of an export takes as long as this many flops. */
const FLOPS_PER_EXPORTED_BYTE = 150;

/** The time, memory and disk of whatever the cache does not hold of these steps. Refuses what cannot fit. */
export async function estimateSteps(
  workspace: Workspace,
  steps: readonly PlannedStep[],
  monitor: Monitor,
  exported?: Writing,
): Promise<Omit<Estimate, 'warnings'>> {
  if (steps.some(({ inputs }) => inputs)) await prepareSource(workspace, monitor);
  const work = await pendingWork(workspace, steps);
  const last = steps.at(-1);
  for (const warning of last?.warnings ?? []) monitor.warn(warning);
  const training = Math.max(0, ...work.map(({ run }) => run?.bytes ?? 0));
  checkTraining(training);
  const passes = work.flatMap(({ passes }) => passes);
  const { cacheBytes } = claimRoom(workspace, passes, exported && [exported]);
  const peaks = work.map((phase) => checkPasses(phase.workspace, phase.passes));
  let allocationSeconds = 0;
  for (const phase of steps.flatMap((planned) => planned.phases ?? planned))
    if (allocates(phase.step)) allocationSeconds += (await measureBasis(workspace, phase, true, monitor)).secondsLeft;
  return {
    seconds:
      allocationSeconds +
      secondsFor(sum(work, ({ flops }) => flops) + FLOPS_PER_EXPORTED_BYTE * (exported?.bytes ?? 0)),
    bytes: Math.max(...peaks, RUNTIME_BYTES + training),
    diskBytes: cacheBytes + (exported?.bytes ?? 0),
    layers: last?.layers.length ?? 0,
  };
}
