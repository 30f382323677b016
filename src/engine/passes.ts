// Gathers each pass's statistics and has its layers solved, on this thread or by a cluster.

import type { Monitor } from '../base/monitor';
import { openCluster } from './cluster/client';
import { jobsOf } from './footprint';
import { carryOut, type Delivery, type Outcome, type Solver } from './order';
import { checkPasses } from './room';
import { flopsOfPasses, type LayerJob, type PendingPass } from './schedule';
import { gatherFor } from './statistics/for-pass';
import { loadResult } from './stored';
import { DENSE } from './weights';
import type { Workspace } from './workspace';

export interface Solving extends Delivery {
  readonly stopAfter?: number;
  /** True if the step has one layer, which then goes unnamed in the progress and can be stopped early. */
  readonly single?: boolean;
  /** What each call of `onSolved` costs; its monitor stands for that share. */
  readonly flopsAfter?: number;
  onSolved(job: LayerJob, outcome: Outcome, monitor: Monitor): void | Promise<void>;
}

/** Adds up the progress of tasks that may run at the same time. */
class Tally {
  private done = 0;

  constructor(
    private readonly monitor: Monitor,
    private readonly total: number,
  ) {}

  part(cost: number, label?: string): Monitor {
    let reached = 0;
    return {
      ...this.monitor,
      progress: (fraction, message) => {
        const gain = Math.max(0, Math.min(1, fraction || 0) - reached);
        reached += gain;
        this.done += gain * cost;
        this.monitor.progress(this.done / Math.max(this.total, 1), message ?? label);
      },
    };
  }
}

function localSolver({ model, cache }: Workspace): Solver {
  return {
    async submit({ job: { tensor, chain, previous }, gathered, stopAfter, monitor, onSolved }) {
      monitor.progress(0);
      const task = { tensor, chain, previous: previous ? loadResult(cache, previous) : undefined, ...gathered };
      const { result, ...summary } = carryOut(model, task, stopAfter, monitor);
      await onSolved({ ...summary, result: () => result });
    },
    async drain() {},
    async close() {},
  };
}

export function flopsOfSolving(passes: readonly PendingPass[], flopsAfter = 0): number {
  return flopsOfPasses(passes) + flopsAfter * passes.flatMap(jobsOf).length;
}

async function submitPass(
  workspace: Workspace,
  pass: PendingPass,
  { stopAfter, single = false, flopsAfter = 0, inOrder, onSolved }: Solving,
  solver: Solver,
  tally: Tally,
): Promise<void> {
  const gathering = tally.part(pass.gatherFlops, 'Calibrating');
  gathering.progress(0);
  const statistics = await gatherFor(workspace, pass, gathering);
  gathering.progress(1);
  const orders = pass.parts.flatMap(({ jobs }, index) => jobs.map((job) => ({ job, gathered: statistics[index] })));
  // With the largest first, workers end a block at about the same time.
  if (workspace.cluster && !inOrder) orders.sort((a, b) => b.job.flops - a.job.flops);
  for (const { job, gathered } of orders) {
    const part = tally.part(job.flops, single ? '' : job.tensor.name);
    await solver.submit({
      job,
      gathered,
      stopAfter,
      monitor: { ...part, shouldStop: () => single && part.shouldStop() },
      async onSolved(outcome) {
        const after = tally.part(flopsAfter, single ? '' : job.tensor.name);
        await onSolved(job, outcome, after);
        for (const finished of [part, after]) finished.progress(1);
      },
    });
  }
}

export async function solvePasses(
  workspace: Workspace,
  passes: readonly PendingPass[],
  solving: Solving,
  monitor: Monitor,
): Promise<void> {
  if (passes.length === 0) return;
  checkPasses(workspace, passes);
  const tally = new Tally(monitor, flopsOfSolving(passes, solving.flopsAfter));
  const { cluster } = workspace;
  const solver = cluster ? await openCluster(workspace, cluster, solving, tally.part(0)) : localSolver(workspace);
  try {
    for (const pass of passes) {
      if (pass.upstream !== DENSE) await solver.drain();
      await submitPass(workspace, pass, solving, solver, tally);
    }
    await solver.drain();
  } finally {
    await solver.close();
  }
}
