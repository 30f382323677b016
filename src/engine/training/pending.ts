import type { Cost } from '../../methods/method';
import type { Handle } from '../../protocol/reports';
import { isSolved } from '../layer-step';
import type { PlannedStep } from '../plan';
import { flopsOfPasses, type PendingPass, pendingOf, scheduleStep } from '../schedule';
import { workspaceFor } from '../statistics/widened';
import type { Workspace } from '../workspace';
import { isModelLink } from './phases';
import { cachedOutcome, costOfRun, enterResults, scheduleRun } from './schedule';

/** What the cache lacks of one phase: passes of layer-wise methods, or a whole-model method's run. */
export interface PendingWork {
  /** The one that the passes run in. */
  readonly workspace: Workspace;
  readonly passes: readonly PendingPass[];
  readonly run?: Cost;
  readonly flops: number;
}

/** One for each phase of the steps, which follow the results `before`. */
export async function pendingWork(
  workspace: Workspace,
  steps: readonly PlannedStep[],
  before: ReadonlyMap<string, Handle> = new Map(),
): Promise<PendingWork[]> {
  const results = new Map(before);
  const work: PendingWork[] = [];
  for (const phase of steps.flatMap((planned) => planned.phases ?? planned)) {
    if (!phase.chain.some(isModelLink)) {
      const own = workspaceFor(workspace, phase);
      const passes = pendingOf(own, scheduleStep(own, phase, results), (job) => isSolved(own, job));
      work.push({ workspace: own, passes, flops: flopsOfPasses(passes) });
      continue;
    }
    const scheduled = await scheduleRun(workspace, phase, results);
    const outcome = cachedOutcome(workspace, scheduled);
    const run = outcome ? undefined : costOfRun(workspace, scheduled);
    enterResults(results, scheduled, outcome?.worse !== undefined && phase.step.revertIfWorse === true);
    work.push({ workspace, passes: [], run, flops: run?.flops ?? 0 });
  }
  return work;
}
