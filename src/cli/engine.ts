// The engine runs on a worker here as it does in the editor, so that Ctrl+C can end a run cleanly.
import { join } from 'node:path';
import type { CacheRequests } from '../protocol/cache';
import { formatDuration } from '../protocol/format';
import type { DocumentRequests, SolverRequests } from '../protocol/requests';
import type { WorkEvent } from '../protocol/rpc';
import { Control, WorkerClient } from '../protocol/worker-client';
import { type ClusterFlags, clusterOf } from './cluster-flags';
import type { EngineFlags } from './flags';
import { printable } from './output';

type Requests = CacheRequests & DocumentRequests & SolverRequests;

export type Ask = <Name extends keyof Requests>(
  name: Name,
  params: Requests[Name]['params'],
) => Promise<Requests[Name]['result']>;

/** Without a terminal, progress takes a line each time, so it comes seldom. */
const LOG_INTERVAL_MS = 10_000;

function clearProgress(): void {
  if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
}

function reporter(): (event: WorkEvent) => void {
  const warned = new Set<string>();
  let loggedAt = Date.now();
  return (event) => {
    if (event.kind === 'warning' && !warned.has(event.message)) {
      warned.add(event.message);
      clearProgress();
      console.error(`warning: ${printable(event.message)}`);
    }
    if (event.kind !== 'progress') return;
    const left = event.secondsLeft === undefined ? '' : `, ${formatDuration(event.secondsLeft)} left`;
    const line = `${Math.floor(100 * event.fraction)}%${left}  ${printable(event.message)}`;
    if (process.stderr.isTTY) {
      clearProgress();
      process.stderr.write(line.slice(0, (process.stderr.columns || 80) - 1));
    } else if (Date.now() - loggedAt > LOG_INTERVAL_MS) {
      loggedAt = Date.now();
      console.error(line);
    }
  };
}

export async function withEngine<Result>(
  flags: EngineFlags & ClusterFlags,
  work: (ask: Ask) => Promise<Result>,
): Promise<Result> {
  const { cache, threads, provider, cacheLimit: cacheLimitBytes, maxMemory: maxMemoryBytes } = flags;
  const cluster = clusterOf(flags);
  const worker = new WorkerClient<Requests>(join(__dirname, 'solver-worker.js'), () => ({
    cache,
    cacheLimitBytes,
    maxMemoryBytes,
    threads,
    provider,
  }));
  const control = new Control();
  const cancel = (): void => control.cancel();
  // Once only: a second signal ends the process at once.
  process.once('SIGINT', cancel).once('SIGTERM', cancel);
  const onEvent = reporter();
  try {
    return await work((name, params) => worker.call(name, params, control, onEvent, cluster).finally(clearProgress));
  } finally {
    await worker.close();
  }
}
