// Where an engine runs: on a thread of this process, or on a thread of a child process, which a crash ends alone.
import { fork } from 'node:child_process';
import { dirname, join } from 'node:path';
import { Worker } from 'node:worker_threads';
import type { EngineSettings } from './requests';
import { type ReplyMessage, RequestFailed, type RequestMessage } from './rpc';

export interface Host {
  post(message: RequestMessage | 'close'): void;
  /** Call it when a request's control cell has been written. */
  controlChanged?(): void;
  /** What the requests that were still open fail with. */
  readonly ended: Promise<RequestFailed>;
}

type StartHost = (script: string, settings: EngineSettings, receive: (reply: ReplyMessage) => void) => Host;

/** What a child process is sent. It shares no memory, so the values of control cells travel as messages. */
export type RelayMessage =
  | { type: 'start'; script: string; settings: EngineSettings }
  | { type: 'request'; request: Omit<RequestMessage, 'control'>; control: number }
  | { type: 'control'; id: number; control: number }
  | { type: 'close' };

const KEPT_OUTPUT_CHARACTERS = 4000;

export const startThread: StartHost = (script, settings, receive) => {
  // ONNX Runtime reads the real environment, which only the main thread can set.
  process.env.ORT_DISABLE_TELEMETRY = '1';
  const worker = new Worker(script, { workerData: settings });
  let cause = '';
  worker.on('message', receive).on('error', (error) => {
    cause = ` ${error.message}`;
  });
  return {
    post: (message) => worker.postMessage(message),
    ended: new Promise((end) =>
      worker.once('exit', () => end(new RequestFailed(`The engine stopped.${cause}`, false))),
    ),
  };
};

function crashOf(cause: string, output: string): RequestFailed {
  const hint = cause === 'SIGKILL' ? ', which is how the system ends a process when memory runs out' : '';
  const message = `The engine's process stopped (${cause}${hint}). Finished layers are kept, so running it again resumes.`;
  return new RequestFailed(message, false, `${message}\n${output}`.trim());
}

export const startProcess: StartHost = (script, settings, receive) => {
  const child = fork(join(dirname(script), 'engine-process.js'), {
    // In desktop VS Code, this process's executable is Electron, and its arguments may hold a debugger's port.
    env: { ...process.env, ELECTRON_RUN_AS_NODE: '1' },
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  const cells = new Map<number, Int32Array>();
  // A child that is gone is reported by `ended`.
  const send = (message: RelayMessage): void => void (child.connected && child.send(message, () => {}));
  let output = '';
  child.stderr?.on('data', (chunk) => {
    output = `${output}${chunk}`.slice(-KEPT_OUTPUT_CHARACTERS);
  });
  child.on('message', (reply: ReplyMessage) => {
    if (reply.type !== 'event') cells.delete(reply.id);
    receive(reply);
  });
  send({ type: 'start', script, settings });
  return {
    post(message) {
      if (message === 'close') return send({ type: 'close' });
      const { control, ...request } = message;
      if (control) cells.set(request.id, control);
      send({ type: 'request', request, control: control?.[0] ?? 0 });
    },
    controlChanged() {
      for (const [id, [control]] of cells) send({ type: 'control', id, control });
    },
    ended: new Promise((end) => {
      child.on('error', (error) => end(crashOf(error.message, output)));
      child.once('close', (status, signal) => end(crashOf(signal ?? `exit status ${status}`, output)));
    }),
  };
};
