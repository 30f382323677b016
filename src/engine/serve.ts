// The answering side of protocol/rpc.ts, on a worker thread.
import type { MessagePort } from 'node:worker_threads';
import { Cancelled, InputError, messageOf } from '../base/errors';
import type { ClusterSettings } from '../protocol/requests';
import { CONTROL, type ReplyMessage, type RequestMessage, type RequestTable, type WorkEvent } from '../protocol/rpc';

export interface Call {
  /** One of CONTROL. */
  control(): number;
  emit(event: WorkEvent): void;
  readonly cluster?: ClusterSettings;
}

export type Handlers<Table extends RequestTable<Table>> = {
  [Name in keyof Table]: (
    params: Table[Name]['params'],
    call: Call,
  ) => Table[Name]['result'] | Promise<Table[Name]['result']>;
};

function failure(id: number, error: unknown): ReplyMessage {
  if (error instanceof Cancelled) return { type: 'cancelled', id };
  const stack = error instanceof Error ? error.stack : undefined;
  return { type: 'error', id, message: messageOf(error), input: error instanceof InputError, stack };
}

/** Answers requests one at a time, in order. Posting "close" runs `close` after them and lets the thread end. */
export function serve<Table extends RequestTable<Table>>(
  port: MessagePort,
  handlers: Handlers<Table>,
  close: () => Promise<void>,
): void {
  async function answer({ id, name, params, control, cluster }: RequestMessage): Promise<void> {
    const call: Call = {
      control: () => (control ? Atomics.load(control, 0) : CONTROL.run),
      emit: (event) => port.postMessage({ type: 'event', id, event } satisfies ReplyMessage),
      cluster,
    };
    try {
      if (!Object.hasOwn(handlers, name)) throw new Error(`There is no request "${name}".`);
      if (call.control() === CONTROL.cancel) throw new Cancelled();
      const result = await handlers[name as keyof Table](params, call);
      port.postMessage({ type: 'result', id, result } satisfies ReplyMessage);
    } catch (error) {
      port.postMessage(failure(id, error));
    }
  }

  let queue = Promise.resolve();
  port.on('message', (message: RequestMessage | 'close') => {
    queue = queue.then(() => (message === 'close' ? close().finally(() => port.close()) : answer(message)));
  });
}
