import { Worker } from 'node:worker_threads';
import type { EngineSettings } from './requests';
import { CONTROL, type ReplyMessage, RequestFailed, type RequestTable, RpcClient, type WorkEvent } from './rpc';

/** The caller's hold on a request that may be running. */
export class Control {
  readonly cell = new Int32Array(new SharedArrayBuffer(4));

  cancel(): void {
    Atomics.store(this.cell, 0, CONTROL.cancel);
  }

  stopEarly(): void {
    Atomics.compareExchange(this.cell, 0, CONTROL.run, CONTROL.stopEarly);
  }
}

/** An engine worker, started on first use and again after a crash. */
export class WorkerClient<Table extends RequestTable<Table>> {
  private worker?: Worker;
  private readonly running = new Set<Control>();
  private readonly rpc = new RpcClient<Table>((message) => this.started().postMessage(message));

  constructor(
    private readonly script: string,
    private readonly settings: () => EngineSettings,
  ) {}

  get busy(): boolean {
    return this.running.size > 0;
  }

  private started(): Worker {
    if (this.worker) return this.worker;
    // ONNX Runtime reads the real environment, which only the main thread can set.
    process.env.ORT_DISABLE_TELEMETRY = '1';
    const worker = new Worker(this.script, { workerData: this.settings() });
    let cause = '';
    worker.on('message', (message: ReplyMessage) => this.rpc.receive(message));
    worker.on('error', (error) => {
      cause = ` ${error.message}`;
    });
    worker.on('exit', () => {
      this.worker = undefined;
      this.rpc.failAll(new RequestFailed(`The engine stopped.${cause}`, false));
    });
    this.worker = worker;
    return worker;
  }

  async call<Name extends keyof Table & string>(
    name: Name,
    params: Table[Name]['params'],
    control: Control = new Control(),
    onEvent?: (event: WorkEvent) => void,
  ): Promise<Table[Name]['result']> {
    this.running.add(control);
    try {
      return await this.rpc.call(name, params, { control: control.cell, onEvent });
    } finally {
      this.running.delete(control);
    }
  }

  /** Cancels what is running and waits for the thread to end. Terminating it inside ONNX Runtime would abort the process. */
  async close(): Promise<void> {
    const worker = this.worker;
    if (!worker) return;
    for (const control of this.running) control.cancel();
    worker.postMessage('close');
    await new Promise((resolve) => worker.once('exit', resolve));
  }
}
