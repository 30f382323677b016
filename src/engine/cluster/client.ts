// Hands orders to the cluster's workers. BullMQ retries them; a job that Redis has forgotten is added again.
import { setTimeout as pause } from 'node:timers/promises';
import type { Job as QueuedJob } from 'bullmq';
import { InputError } from '../../base/errors';
import { collectBefore } from '../../base/memory';
import type { Monitor } from '../../base/monitor';
import type { Compressed } from '../../methods/result';
import type { ClusterSettings } from '../../protocol/requests';
import { CONTROL } from '../../protocol/rpc';
import type { Delivery, Order, Solver } from '../order';
import type { Gathered } from '../statistics/for-pass';
import { loadResult } from '../stored';
import { readWeight } from '../weights';
import type { Workspace } from '../workspace';
import { type Job, jobSchema, linksOf } from './job';
import { QueueLink } from './link';
import { rounding, type SharedSummary, sharedFrom } from './payload';
import { BUILD, INPUT_FAULT, type JobProgress } from './queue';
import { newEntryName, RunFolder } from './run-folder';

/** In flight: a job that runs and one that waits for each worker, and a block's worth for while the client gathers. */
const [JOBS_PER_WORKER, SPARE_JOBS] = [2, 7];
/** The pause between looks at the jobs starts short and doubles while none ends. */
const [SHORTEST_PAUSE_MS, LONGEST_PAUSE_MS] = [10, 160];

/** An order in flight. It holds no statistics, so that those leave the memory once they are written. */
interface Flight extends Pick<Order, 'monitor' | 'onSolved'> {
  /** Its `summary` is also its id in the queue. */
  readonly job: Job;
  /** The iteration of the last point of its loss curve. */
  iteration?: number;
}

function failureOf({ tensor }: Job, { failedReason, attemptsStarted }: QueuedJob): Error {
  if (failedReason.startsWith(INPUT_FAULT)) return new InputError(failedReason.slice(INPUT_FAULT.length));
  return new Error(`The workers gave up on ${tensor.name} after ${attemptsStarted} attempts: ${failedReason}`);
}

class ClusterSolver implements Solver {
  /** In the order of submission. */
  private readonly flights = new Set<Flight>();
  /** The entry of each input. One that has been removed is written again if a later order names it. */
  private readonly written = new WeakMap<Gathered, string>();

  constructor(
    private readonly workspace: Workspace,
    private readonly link: QueueLink,
    private readonly folder: RunFolder,
    private readonly delivery: Delivery,
    private readonly monitor: Monitor,
  ) {}

  private shareStatistics(gathered: Gathered): string | undefined {
    if (!gathered.statistics) return undefined;
    const entry = this.written.get(gathered) ?? newEntryName();
    this.written.set(gathered, entry);
    return this.folder.write(sharedFrom(gathered), entry);
  }

  private async enqueue(job: Job): Promise<void> {
    await this.link.patiently(() => this.link.queue.add('layer', job, { jobId: `job-${job.summary}` }));
  }

  async submit({ job: { tensor, chain, previous }, gathered, stopAfter, monitor, onSolved }: Order): Promise<void> {
    const { model, cache } = this.workspace;
    monitor.progress(0);
    collectBefore(4 * tensor.rows * tensor.cols);
    const job: Job = {
      build: BUILD,
      run: this.folder.name,
      tensor: jobSchema.shape.tensor.parse(tensor),
      chain: linksOf(chain),
      stopAfter,
      weight: this.folder.write(readWeight(model, tensor.name)),
      statistics: this.shareStatistics(gathered),
      previous: previous && this.folder.write(loadResult(cache, previous)),
      result: this.delivery.reportOnly ? undefined : newEntryName(),
      summary: newEntryName(),
    };
    this.flights.add({ job, monitor, onSolved });
    await this.enqueue(job);
    await this.waitUntil(() => this.flights.size < JOBS_PER_WORKER * this.link.workerCount + SPARE_JOBS);
  }

  drain(): Promise<void> {
    return this.waitUntil(() => this.flights.size === 0);
  }

  private async waitUntil(content: () => boolean): Promise<void> {
    for (let wait = SHORTEST_PAUSE_MS; !content(); wait = Math.min(2 * wait, LONGEST_PAUSE_MS)) {
      const before = this.flights.size;
      await this.look();
      if (this.flights.size < before) wait = SHORTEST_PAUSE_MS / 2;
      else await this.link.awaitWorker().then(() => pause(wait));
    }
  }

  /** Reads every job's state. Unlike a stream of events, that misses nothing across a restart of Redis. */
  private async look(): Promise<void> {
    const { link, folder, delivery } = this;
    const flights = [...this.flights];
    const states = await link.patiently(async () => {
      if (flights[0].monitor.shouldStop()) await link.signal(folder.name, CONTROL.stopEarly);
      return Promise.all(flights.map(({ job }) => link.queue.getJob(`job-${job.summary}`)));
    });
    const running: [Flight, JobProgress][] = [];
    for (const [index, flight] of flights.entries()) {
      const state = states[index];
      if (!state) await this.enqueue(flight.job);
      else if (!state.finishedOn) {
        if (state.processedOn) running.push([flight, (state.progress || { fraction: 0 }) as JobProgress]);
      } else if (!state.returnvalue) throw failureOf(flight.job, state);
      else if (!delivery.inOrder || this.flights.values().next().value === flight) {
        await this.deliver(flight);
        await link.patiently(() => link.queue.remove(`job-${flight.job.summary}`));
      }
    }
    this.show(running);
  }

  private show(running: readonly [Flight, JobProgress][]): void {
    const [first] = running;
    const workers = `${this.link.workerCount} ${this.link.workerCount === 1 ? 'worker' : 'workers'}`;
    const more = running.length > 1 ? ` and ${running.length - 1} more` : '';
    const message = first ? `${first[0].job.tensor.name}${more}, on ${workers}` : `Queued for ${workers}`;
    for (const [{ monitor }, { fraction }] of running) monitor.progress(fraction, message);
    this.monitor.progress(0, message);
    const loss = first?.[1].loss;
    if (!loss || loss[0] === first[0].iteration) return;
    first[0].iteration = loss[0];
    first[0].monitor.loss(...loss);
  }

  private async deliver(flight: Flight): Promise<void> {
    const { folder } = this;
    const { tensor, weight, statistics, previous, result, summary } = flight.job;
    const found = folder.read<SharedSummary>(summary);
    if (found.rounding !== rounding()) {
      this.monitor.warn(
        `The processor of the worker on ${found.host} rounds differently from this one, so its results are as good ` +
          'but not the same bytes as those of a local run.',
      );
    }
    this.flights.delete(flight);
    collectBefore(4 * tensor.rows * tensor.cols);
    await flight.onSolved({ ...found.summary, result: () => folder.read<Compressed>(String(result)) });
    const stillRead = [...this.flights].some(({ job }) => job.statistics === statistics);
    for (const entry of [weight, previous, result, summary, stillRead ? undefined : statistics]) {
      if (entry) folder.remove(entry);
    }
  }

  /** Keeps the layers that the workers have finished, whatever has ended the run. */
  private async salvage(): Promise<void> {
    for (const flight of this.delivery.inOrder ? [] : this.flights) {
      try {
        if (this.folder.has(flight.job.summary)) await this.deliver(flight);
      } catch {
        // Its progress throws Cancelled once the layer is stored, and any other error is second to the run's own.
      }
    }
  }

  async close(): Promise<void> {
    const { link, folder } = this;
    const removals = [...this.flights].map(({ job }) => link.queue.remove(`job-${job.summary}`));
    // If Redis is gone, a worker that takes one of the jobs later finds no folder, and drops it.
    await Promise.allSettled([link.signal(folder.name, CONTROL.cancel), ...removals]);
    await link.close();
    await this.salvage();
    folder.removeAll();
  }
}

/** For a run that calibrates before its first job, so that it too fails early. */
export async function checkCluster(settings: ClusterSettings, monitor: Monitor): Promise<void> {
  await (await QueueLink.open(settings, monitor)).close();
}

export async function openCluster(
  workspace: Workspace,
  settings: ClusterSettings,
  delivery: Delivery,
  monitor: Monitor,
): Promise<Solver> {
  const link = await QueueLink.open(settings, monitor);
  try {
    return new ClusterSolver(workspace, link, RunFolder.create(settings.shared), delivery, monitor);
  } catch (error) {
    await link.close();
    throw error;
  }
}
