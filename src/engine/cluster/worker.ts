// A cluster's worker. This thread only talks to Redis, so a job's lock is renewed however long a kernel runs; a child
// process solves, so a crash fails one attempt and leaves the worker standing.
import { hostname } from 'node:os';
import { setTimeout as pause } from 'node:timers/promises';
import type { Job } from 'bullmq';
import { InputError } from '../../base/errors';
import { installedFile } from '../../base/installation';
import { formatDuration } from '../../protocol/format';
import type { ClusterSettings, EngineSettings } from '../../protocol/requests';
import { CONTROL, RequestCancelled, RequestFailed, type WorkEvent } from '../../protocol/rpc';
import { Control, WorkerClient } from '../../protocol/worker-client';
import { type Connection, connect, libraries } from './connection';
import {
  announce,
  BUILD,
  controlKeyOf,
  HEARTBEAT_MS,
  INPUT_FAULT,
  type JobProgress,
  PREFIX,
  QUEUE_NAME,
  withdraw,
} from './queue';
import { checkSharedFolder } from './run-folder';
import type { JobRequests } from './solve-job';

const REPORT_MS = 250;
/** How many workers a job may be lost with. Slurm's time limits and pre-emption are among the causes. */
const MOST_STALLS = 3;

class Service {
  private readonly name = `${hostname()}-${process.pid}`;
  private control?: Control;

  constructor(
    private readonly connection: Connection,
    private readonly engine: WorkerClient<JobRequests>,
    private readonly shared: string,
    private readonly stop: AbortSignal,
    private readonly log: (line: string) => void,
  ) {}

  /** Calls `tick` at this interval while Redis is there, until the returned function is called. */
  private every(milliseconds: number, tick: () => Promise<void>): () => void {
    const timer = setInterval(() => {
      // The next tick makes up for one that fails.
      if (this.connection.redis.status === 'ready') tick().catch(() => {});
    }, milliseconds);
    return () => clearInterval(timer);
  }

  private async solve(job: Job): Promise<string> {
    const control = new Control();
    this.control = control;
    const progress: JobProgress = { fraction: 0 };
    const onEvent = (event: WorkEvent): void => {
      if (event.kind === 'progress') progress.fraction = event.fraction;
      if (event.kind === 'loss') progress.loss = [event.iteration, event.value];
    };
    const endReports = this.every(REPORT_MS, async () => {
      const wanted = Number(await this.connection.redis.get(controlKeyOf(job.data?.run)));
      if (wanted === CONTROL.cancel) control.cancel();
      if (wanted === CONTROL.stopEarly) control.stopEarly();
      await job.updateProgress(progress);
    });
    if (this.stop.aborted) control.cancel();
    const params = { shared: this.shared, job: job.data };
    return this.engine.call('solveJob', params, control, onEvent).finally(endReports);
  }

  private async process(job: Job, token?: string): Promise<string> {
    const { UnrecoverableError, WaitingError } = libraries();
    const started = performance.now();
    try {
      const layer = await this.solve(job);
      this.log(`Solved ${layer} in ${formatDuration((performance.now() - started) / 1000)}.`);
      return this.name;
    } catch (error) {
      if (this.stop.aborted) {
        await job.moveToWait(token);
        this.log('Gave a job back to the queue.');
        throw new WaitingError();
      }
      const { message } = error as Error;
      this.log(error instanceof RequestCancelled ? 'A job was called off.' : `A job failed. ${message}`);
      if (error instanceof RequestCancelled) throw new UnrecoverableError(message);
      const reason = `${message} (on ${this.name})`;
      throw error instanceof RequestFailed && error.input
        ? new UnrecoverableError(INPUT_FAULT + reason)
        : new Error(reason);
    }
  }

  async run(): Promise<void> {
    const { redis, address, timeoutMs, describe } = this.connection;
    const worker = new (libraries().Worker)(QUEUE_NAME, (job, token) => this.process(job, token), {
      connection: redis,
      prefix: PREFIX,
      lockDuration: timeoutMs,
      stalledInterval: timeoutMs / 4,
      maxStalledCount: MOST_STALLS,
    });
    let said = '';
    const sayOnce = (line: string): void => {
      if (line !== said && !this.stop.aborted) this.log(line);
      said = line;
    };
    worker.on('error', (error) => sayOnce(`Redis at ${address}: ${describe(error)}.`));
    const ready = `Waiting for jobs at ${address} (worker ${this.name}, build ${BUILD}).`;
    redis.on('ready', () => sayOnce(ready));
    const endHeartbeat = this.every(HEARTBEAT_MS, () => announce(redis, this.name));
    await announce(redis, this.name).then(
      () => sayOnce(ready),
      (error) => worker.emit('error', error),
    );

    if (!this.stop.aborted) await new Promise((resolve) => this.stop.addEventListener('abort', resolve));
    endHeartbeat();
    this.control?.cancel();
    // Without Redis there is no one to hand a job back to. Its lock then runs out.
    if (redis.status !== 'ready') return worker.close(true);
    const farewell = Promise.allSettled([withdraw(redis, this.name), worker.close()]);
    await Promise.race([farewell, pause(timeoutMs, undefined, { ref: false })]);
  }
}

async function open(cluster: ClusterSettings): Promise<Connection> {
  try {
    checkSharedFolder(cluster.shared);
    return await connect(cluster, { maxRetriesPerRequest: null });
  } catch (error) {
    // The caller is no request, but reports a failure as if it were.
    throw error instanceof InputError ? new RequestFailed(error.message, true) : error;
  }
}

/** Solves the queue's jobs, one at a time, until `stop`. A job that is running then goes back to the queue. */
export async function serveJobs(
  cluster: ClusterSettings,
  settings: EngineSettings,
  stop: AbortSignal,
  log: (line: string) => void,
): Promise<void> {
  const connection = await open(cluster);
  const engine = new WorkerClient<JobRequests>(installedFile('dist', 'solver-worker.js'), () => settings, 'process');
  try {
    await engine.call('warmUp', null);
    await new Service(connection, engine, cluster.shared, stop, log).run();
  } finally {
    connection.redis.disconnect();
    await engine.close();
  }
}
