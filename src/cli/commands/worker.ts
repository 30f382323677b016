import type { Command } from 'commander';
import { serveJobs } from '../../engine/cluster/worker';
import type { ClusterSettings } from '../../protocol/requests';
import { addClusterFlags, type ClusterFlags, clusterOf } from '../cluster-flags';
import { threadsFlag } from '../flags';
import { printable } from '../output';

export function addWorker(program: Command): void {
  const command = program.command('worker').description("Solve layers from a cluster's queue, until Ctrl+C.");
  addClusterFlags(command.addOption(threadsFlag()), true).action(async (flags: ClusterFlags & { threads?: number }) => {
    const stop = new AbortController();
    // Once only: a second signal ends the process at once.
    for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());
    const log = (line: string): void => console.error(printable(line));
    await serveJobs(clusterOf(flags) as ClusterSettings, { threads: flags.threads }, stop.signal, log);
    // If Redis went away meanwhile, BullMQ's timers would keep the process.
    process.exit();
  });
}
