import { type Command, Option } from 'commander';
import type { ClusterSettings } from '../protocol/requests';
import { RequestFailed } from '../protocol/rpc';
import { countFlag, toPath } from './flags';

export interface ClusterFlags {
  queue?: string;
  shared?: string;
  queueCa?: string;
  queueTimeout?: number;
}

export function addClusterFlags(command: Command, required = false): Command {
  // The engine checks the address. Commander would quote a wrong one, with any password in it.
  const queue = new Option(
    '--queue <url>',
    "A cluster's Redis: redis://HOST:PORT, or rediss:// for TLS. The password is read from SPARSELENS_QUEUE_PASSWORD.",
  );
  const shared = new Option('--shared <dir>', 'A folder that the client and every worker can write.').argParser(toPath);
  const timeout = 'How long Redis or a worker may be gone before it is given up. By default, 30.';
  return command
    .addOption(queue.makeOptionMandatory(required))
    .addOption(shared.makeOptionMandatory(required))
    .option('--queue-ca <file>', "The authority that signed Redis's certificate, as PEM.", toPath)
    .addOption(countFlag('--queue-timeout <seconds>', timeout));
}

export function clusterOf({ queue, shared, queueCa, queueTimeout }: ClusterFlags): ClusterSettings | undefined {
  if ([queue, shared, queueCa, queueTimeout].every((flag) => flag === undefined)) return undefined;
  if (queue === undefined || shared === undefined) {
    throw new RequestFailed('A cluster needs both --queue URL and --shared DIR.', true);
  }
  const password = process.env.SPARSELENS_QUEUE_PASSWORD || undefined;
  return { queue, shared, caFile: queueCa, timeoutSeconds: queueTimeout, password };
}
