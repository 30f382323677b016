import { type Host, startProcess, startThread } from './hosts';
import type { ClusterSettings, EngineSettings } from './requests';
import { CONTROL, type RequestTable, RpcClient, type WorkEvent } from './rpc';

/** A child process that has had no request for this long ends, which gives all of its memory back. */
const IDLE_MS = 20_000;

/** The caller's hold on a request that may be running. */
export class Control extends EventTarget {
  readonly cell = new Int32Array(new SharedArrayBuffer(4));

  cancel(): void {
    Atomics.store(this.cell, 0, CONTROL.cancel);
    this.dispatchEvent(new Event('change'));
  }

  stopEarly(): void {
    Atomics.compareExchange(this.cell, 0, CONTROL.run, CONTROL.stopEarly);
    this.dispatchEvent(new Event('change'));
  }
}

interface Link<Table extends RequestTable<Table>> {
  readonly host: Host;
  readonly rpc: RpcClient<Table>;
}

/** An engine worker, started on first use and again after a crash. */
export class WorkerClient<Table extends RequestTable<Table>> {
  private link?: Link<Table>;
  private readonly running = new Set<Control>();
  private idle?: NodeJS.Timeout;

  constructor(
    private readonly script: string,
    private readonly settings: () => EngineSettings,
    private readonly place: 'thread' | 'process' = 'thread',
  ) {}

  get busy(): boolean {
    return this.running.size > 0;
  }

  private started(): Link<Table> {
    if (this.link) return this.link;
    const rpc = new RpcClient<Table>((message) => host.post(message));
    const start = this.place === 'process' ? startProcess : startThread;
    const host = start(this.script, this.settings(), (reply) => rpc.receive(reply));
    void host.ended.then((failure) => {
      if (this.link?.host === host) this.link = undefined;
      rpc.failAll(failure);
    });
    this.link = { host, rpc };
    return this.link;
  }

  async call<Name extends keyof Table & string>(
    name: Name,
    params: Table[Name]['params'],
    control: Control = new Control(),
    onEvent?: (event: WorkEvent) => void,
    cluster?: ClusterSettings,
  ): Promise<Table[Name]['result']> {
    clearTimeout(this.idle);
    const { host, rpc } = this.started();
    const onChange = (): void => host.controlChanged?.();
    control.addEventListener('change', onChange);
    this.running.add(control);
    try {
      return await rpc.call(name, params, { control: control.cell, onEvent, cluster });
    } finally {
      this.running.delete(control);
      control.removeEventListener('change', onChange);
      if (this.place === 'process' && !this.busy) this.idle = setTimeout(() => this.close(), IDLE_MS).unref();
    }
  }

  /** Cancels what is running and waits for the thread to end. Terminating it inside ONNX Runtime would abort the process. */
  async close(): Promise<void> {
    const host = this.link?.host;
    this.link = undefined;
    for (const control of this.running) control.cancel();
    host?.post('close');
    await host?.ended;
  }
}
