// What clients and workers keep in Redis: a queue for each build, the workers' heartbeats, and each run's control value.
import type { Redis } from 'ioredis';
import { keyOf } from '../cache';

export const PREFIX = 'sparselens';
/** Keys cover the build, so a worker never sees the jobs of a client whose code could give other bytes. */
export const BUILD = keyOf('build').slice(0, 12);
export const QUEUE_NAME = `layers-${BUILD}`;

/** Starts the reason of a job that failed with an InputError. */
export const INPUT_FAULT = 'input: ';

export interface JobProgress {
  fraction: number;
  loss?: [iteration: number, value: number];
}

/** Holds one of CONTROL once a run is cancelled, stopped early or over. */
export const controlKeyOf = (run: string): string => `${PREFIX}:control:${run}`;

const WORKERS = `${PREFIX}:workers`;
export const HEARTBEAT_MS = 1000;
const ALIVE_SECONDS = 5;

/** By Redis's clock, since those of the machines may differ. */
async function now(redis: Redis): Promise<number> {
  return Number((await redis.time())[0]);
}

export async function announce(redis: Redis, worker: string): Promise<void> {
  const seconds = await now(redis);
  await redis.zadd(WORKERS, seconds, `${BUILD} ${worker}`);
  await redis.zremrangebyscore(WORKERS, 0, `(${seconds - ALIVE_SECONDS}`);
}

export async function withdraw(redis: Redis, worker: string): Promise<void> {
  await redis.zrem(WORKERS, `${BUILD} ${worker}`);
}

export interface Census {
  /** The workers of this build. */
  readonly count: number;
  /** Each as its build and its name. */
  readonly others: readonly string[];
}

export async function census(redis: Redis): Promise<Census> {
  const alive = await redis.zrangebyscore(WORKERS, (await now(redis)) - ALIVE_SECONDS, '+inf');
  const others = alive.filter((worker) => !worker.startsWith(`${BUILD} `));
  return { count: alive.length - others.length, others };
}
