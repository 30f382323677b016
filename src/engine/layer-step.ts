// Runs one step of layer-wise methods: gathers each pass's statistics, then solves and stores its layers.
import { type Monitor, partOf } from '../base/monitor';
import type { Handle, LayerState } from '../protocol/reports';
import { allocate } from './allocate';
import type { PlannedStep } from './plan';
import { Shares } from './progress';
import { flopsOfPasses, type LayerJob, pendingOf, reportKeyOf, scheduleStep } from './schedule';
import { solveLayer } from './solve';
import { type Gathered, gatherFor } from './statistics/for-pass';
import { loadResult } from './stored';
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

/** Counts a method's calls of `shouldStop`, so that a stop can be recorded and replayed. */
class EarlyStop {
  private asked = 0;
  /** The call that was first answered with yes, if the user has stopped this run. */
  stoppedAt?: number;

  constructor(
    private readonly recorded: number | undefined,
    private readonly wanted: () => boolean,
  ) {}

  readonly shouldStop = (): boolean => {
    this.asked++;
    if (this.recorded !== undefined) return this.asked >= this.recorded;
    if (this.wanted()) this.stoppedAt ??= this.asked;
    return this.stoppedAt !== undefined;
  };
}

function runJob(
  { model, cache }: Workspace,
  job: LayerJob,
  gathered: Gathered,
  stop: EarlyStop,
  monitor: Monitor,
): Handle {
  const previous = job.previous === undefined ? undefined : loadResult(cache, job.previous);
  const task = { tensor: job.tensor, chain: job.chain, previous, ...gathered };
  const { result, report, curve, warnings } = solveLayer(model, task, { ...monitor, shouldStop: stop.shouldStop });
  const key = stop.stoppedAt === undefined ? job.key : job.keyIfStopped(stop.stoppedAt);
  const state: LayerState = { ...report, curve, result: key, statistics: job.statistics };
  const before = job.previous && cache.get<StoredReport>(reportKeyOf(job.previous))?.state;
  if (before) {
    state.method = `${before.method},${state.method}`;
    state.seconds += before.seconds;
  }
  cache.put(key, result);
  cache.put(reportKeyOf(key), { state, warnings } satisfies StoredReport);
  return key;
}

/** Returns where the user stopped the step early, if they did. */
export async function runLayerStep(
  workspace: Workspace,
  planned: PlannedStep,
  results: Map<string, Handle>,
  monitor: Monitor,
): Promise<number | undefined> {
  const allocated = await allocate(workspace, planned, partOf(monitor, 0, ALLOCATION_SHARE));
  const passes = scheduleStep(workspace, planned, results, allocated);
  const pending = pendingOf(workspace, passes, (job) => isSolved(workspace, job));
  const shares = new Shares(allocated ? partOf(monitor, ALLOCATION_SHARE, 1) : monitor, flopsOfPasses(pending));
  const single = planned.layers.length === 1;
  let stoppedAt: number | undefined;
  for (const pass of pending) {
    const gathered = await gatherFor(workspace, pass, shares.next(pass.gatherFlops, 'Calibrating'));
    for (const [index, { jobs }] of pass.parts.entries()) {
      for (const job of jobs) {
        const stop = new EarlyStop(planned.step.stopAfter, () => single && monitor.shouldStop());
        results.set(
          job.tensor.name,
          runJob(workspace, job, gathered[index], stop, shares.next(job.flops, single ? '' : job.tensor.name)),
        );
        stoppedAt = stop.stoppedAt;
      }
    }
  }
  return stoppedAt;
}
