// Runs one step of layer-wise methods: gathers each pass's statistics, then solves and stores its layers.

import { type Monitor, partOf } from '../base/monitor';
import type { Handle, LayerState } from '../protocol/reports';
import { allocate } from './allocate';
import type { Outcome } from './order';
import { solvePasses } from './passes';
import type { PlannedStep } from './plan';
import { claimRoom } from './room';
import { type LayerJob, pendingOf, reportKeyOf, scheduleStep } from './schedule';
import { workspaceFor } from './statistics/widened';
import { storeResult } from './stored';
import type { Workspace } from './workspace';

/** Of a step's progress, where it allocates. */
const ALLOCATION_SHARE = 0.5;

export interface StoredReport {
  readonly state: LayerState;
  readonly warnings: readonly string[];
}

export function isSolved({ cache }: Workspace, { key }: LayerJob): boolean {
  return cache.has(key) && cache.get(reportKeyOf(key)) !== undefined;
}

function store({ cache }: Workspace, job: LayerJob, { result, report, curve, warnings, stoppedAt }: Outcome): Handle {
  const key = stoppedAt === undefined ? job.key : job.keyIfStopped(stoppedAt);
  const state: LayerState = { ...report, curve, result: key, statistics: job.statistics };
  const before = job.previous && cache.get<StoredReport>(reportKeyOf(job.previous))?.state;
  if (before) {
    state.method = `${before.method},${state.method}`;
    state.seconds += before.seconds;
    // Scores stay with the mask that they chose.
    if (job.chain.every(({ request }) => !request.pattern)) state.scores = before.scores;
  }
  storeResult(cache, key, result());
  cache.put(reportKeyOf(key), { state, warnings } satisfies StoredReport);
  return key;
}

/** Returns where the user stopped the step early, if they did. */
export async function runLayerStep(
  given: Workspace,
  planned: PlannedStep,
  results: Map<string, Handle>,
  monitor: Monitor,
): Promise<number | undefined> {
  const allocated = await allocate(given, planned, partOf(monitor, 0, ALLOCATION_SHARE));
  const workspace = workspaceFor(given, planned);
  const passes = scheduleStep(workspace, planned, results, allocated);
  const pending = pendingOf(workspace, passes, (job) => isSolved(workspace, job));
  claimRoom(workspace, pending);
  let stoppedAt: number | undefined;
  const onSolved = (job: LayerJob, outcome: Outcome): void => {
    results.set(job.tensor.name, store(workspace, job, outcome));
    stoppedAt = outcome.stoppedAt;
  };
  const solving = { stopAfter: planned.step.stopAfter, single: planned.layers.length === 1, onSolved };
  await solvePasses(workspace, pending, solving, allocated ? partOf(monitor, ALLOCATION_SHARE, 1) : monitor);
  return stoppedAt;
}
