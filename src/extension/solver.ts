// Sends each request to the solver thread or to the child process, with the cluster that the settings name.
import { isAbsolute } from 'node:path';
import * as vscode from 'vscode';
import type { ClusterSettings, EngineSettings, SolverRequests } from '../protocol/requests';
import { isWholeModel, staysLocal } from '../protocol/routing';
import { RequestCancelled, RequestFailed, type WorkEvent } from '../protocol/rpc';
import { type Control, WorkerClient } from '../protocol/worker-client';

/** The key in VS Code's secret storage. */
export const QUEUE_PASSWORD = 'queuePassword';

async function clusterOf(secrets: vscode.SecretStorage): Promise<ClusterSettings | undefined> {
  const settings = vscode.workspace.getConfiguration('sparselens.cluster');
  const [queue, shared, caFile] = ['queue', 'sharedFolder', 'caFile'].map((name) => settings.get(name, '').trim());
  if (!queue) return undefined;
  if (/\/\/[^/]*:.*@/.test(queue)) {
    const advice = 'Remove it, and run "SparseLens: Set Cluster Password".';
    throw new RequestFailed(`The setting sparselens.cluster.queue holds a password as plain text. ${advice}`, true);
  }
  if (!isAbsolute(shared)) {
    throw new RequestFailed(
      'Set sparselens.cluster.sharedFolder to the full path of a folder that the workers see.',
      true,
    );
  }
  const password = await secrets.get(QUEUE_PASSWORD);
  return { queue, shared, caFile: caFile || undefined, password, timeoutSeconds: settings.get('timeoutSeconds') };
}

/** Runs one request at a time, in order, wherever each one goes. */
export class Solver {
  private readonly thread: WorkerClient<SolverRequests>;
  private readonly child: WorkerClient<SolverRequests>;
  private last: Promise<unknown> = Promise.resolve();
  private open = 0;
  private closed = false;

  constructor(
    private readonly context: vscode.ExtensionContext,
    settings: EngineSettings,
  ) {
    const script = context.asAbsolutePath('dist/solver-worker.js');
    this.thread = new WorkerClient(script, () => settings);
    this.child = new WorkerClient(script, () => ({ ...settings, background: true }), 'process');
  }

  get busy(): boolean {
    return this.open > 0;
  }

  call<Name extends keyof SolverRequests>(
    name: Name,
    params: SolverRequests[Name]['params'],
    control?: Control,
    onEvent?: (event: WorkEvent) => void,
  ): Promise<SolverRequests[Name]['result']> {
    this.open++;
    const result = this.last
      .then(async () => {
        const cluster = staysLocal(params) ? undefined : await clusterOf(this.context.secrets);
        if (this.closed) throw new RequestCancelled();
        const when = vscode.workspace.getConfiguration('sparselens').get('childProcess');
        const apart = when === 'always' || (when !== 'never' && isWholeModel(name, params));
        return (apart ? this.child : this.thread).call(name, params, control, onEvent, cluster);
      })
      .finally(() => this.open--);
    this.last = Promise.allSettled([result]);
    return result;
  }

  async close(): Promise<void> {
    this.closed = true;
    await Promise.all([this.thread.close(), this.child.close()]);
  }
}
