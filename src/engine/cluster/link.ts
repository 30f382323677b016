// A client's use of the queue: it rides out a restart of Redis, and notices when there is no worker.
import { setTimeout as pause } from 'node:timers/promises';
import type { Queue } from 'bullmq';
import { InputError } from '../../base/errors';
import type { Monitor } from '../../base/monitor';
import type { ClusterSettings } from '../../protocol/requests';
import { CONNECT_MS, type Connection, connect, libraries } from './connection';
import { BUILD, type Census, census, controlKeyOf, HEARTBEAT_MS, PREFIX, QUEUE_NAME } from './queue';
import { checkSharedFolder } from './run-folder';

/** Workers that were started together with the client get this long to show up. */
const FIRST_WORKER_MS = 3000;
const RETRY_MS = 100;
/** How long Redis keeps what a client that was killed has left there. */
const KEPT_SECONDS = 24 * 3600;

const JOB_OPTIONS = {
  attempts: 3,
  backoff: { type: 'exponential', delay: 500 },
  removeOnComplete: { age: KEPT_SECONDS },
  removeOnFail: { age: KEPT_SECONDS },
};

export class QueueLink {
  readonly queue: Queue;
  private workers: Census = { count: 0, others: [] };
  private countedAt = Number.NEGATIVE_INFINITY;

  private constructor(
    private readonly connection: Connection,
    private readonly monitor: Monitor,
  ) {
    const options = { connection: connection.redis, prefix: PREFIX, defaultJobOptions: JOB_OPTIONS };
    // The version check runs once, so a lost connection would fail it for good. Commands report their own errors.
    this.queue = new (libraries().Queue)(QUEUE_NAME, { ...options, skipVersionCheck: true }).on('error', () => {});
  }

  /** Throws within seconds unless the folder, Redis and a worker of this build are there. */
  static async open(settings: ClusterSettings, monitor: Monitor): Promise<QueueLink> {
    checkSharedFolder(settings.shared);
    monitor.progress(0, 'Connecting to the cluster');
    const failFast = { enableOfflineQueue: false, maxRetriesPerRequest: 0, commandTimeout: CONNECT_MS };
    const link = new QueueLink(await connect(settings, failFast), monitor);
    try {
      await link.awaitWorker(Math.min(FIRST_WORKER_MS, link.connection.timeoutMs));
      return link;
    } catch (error) {
      await link.close();
      throw error;
    }
  }

  get workerCount(): number {
    return this.workers.count;
  }

  /** Repeats commands that may be repeated, for as long as Redis may be gone. */
  async patiently<Result>(commands: () => Promise<Result>): Promise<Result> {
    const { address, timeoutMs, describe, redis } = this.connection;
    for (const since = performance.now(); ; await pause(RETRY_MS)) {
      try {
        return await commands();
      } catch (error) {
        const refused = (error as Error).name === 'ReplyError' && !/^(LOADING|BUSY)/.test((error as Error).message);
        if (refused) throw new InputError(`Redis at ${address} refused a command: ${describe(error)}.`);
        if (performance.now() - since > timeoutMs) {
          const cause = redis.status === 'ready' ? ` (${describe(error)})` : '';
          throw new InputError(`Lost Redis at ${address}${cause}. Finished layers are kept, so running again resumes.`);
        }
        this.monitor.progress(0, `Waiting for Redis at ${address}`);
      }
    }
  }

  /** Returns at once while there is a worker. */
  async awaitWorker(patienceMs = this.connection.timeoutMs): Promise<void> {
    const { address, redis } = this.connection;
    if (performance.now() - this.countedAt < HEARTBEAT_MS) return;
    // Counted in pauses, so that the time without Redis is not held against the workers.
    for (let waited = 0; waited <= patienceMs; waited += RETRY_MS) {
      this.workers = await this.patiently(() => census(redis));
      this.countedAt = performance.now();
      if (this.workers.count > 0) return;
      this.monitor.progress(0, `Waiting for a worker at ${address}`);
      await pause(RETRY_MS);
    }
    const [other] = this.workers.others;
    throw new InputError(
      other
        ? `The workers at ${address} run another build of SparseLens (${other}), which could give other results. ` +
            `Install this one (${BUILD}) on them.`
        : `No worker is serving ${address}. Start one with "sparselens worker --queue URL --shared DIR".`,
    );
  }

  /** Writes one of CONTROL for the workers that hold a job of this run. */
  async signal(run: string, control: number): Promise<void> {
    await this.connection.redis.set(controlKeyOf(run), control, 'EX', KEPT_SECONDS);
  }

  async close(): Promise<void> {
    await this.queue.close();
    this.connection.redis.disconnect();
  }
}
