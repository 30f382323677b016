import * as vscode from 'vscode';
import type { CacheRequests } from '../protocol/cache';
import type { MethodInfo } from '../protocol/reports';
import type { DocumentRequests, EngineSettings } from '../protocol/requests';
import type { ViewRequests } from '../protocol/views';
import { WorkerClient } from '../protocol/worker-client';
import { Solver } from './solver';

export function setting<Value>(name: string): Value {
  return vscode.workspace.getConfiguration('sparselens').get(name) as Value;
}

/** The two workers: one solves, and the other keeps serving tiles meanwhile. */
export class Engine {
  readonly solver: Solver;
  readonly viewer: WorkerClient<CacheRequests & DocumentRequests & ViewRequests>;
  private methodList?: Promise<MethodInfo[]>;

  constructor(context: vscode.ExtensionContext) {
    // Read once, since both workers must agree on the cache.
    const settings: EngineSettings = {
      cache: setting<string>('cacheFolder') || undefined,
      cacheLimitBytes: setting<number>('cacheLimitGB') * 1e9,
      maxMemoryBytes: setting<number>('maxMemoryGB') * 1e9 || undefined,
      threads: setting<number>('threads') || undefined,
      provider: setting('executionProvider'),
    };
    this.solver = new Solver(context, settings);
    this.viewer = new WorkerClient(context.asAbsolutePath('dist/view-worker.js'), () => settings);
  }

  methods(): Promise<MethodInfo[]> {
    this.methodList ??= this.viewer.call('methods', {});
    return this.methodList;
  }

  async close(): Promise<void> {
    await Promise.all([this.solver.close(), this.viewer.close()]);
  }
}
