// The envelope of every request. Each ends in exactly one result, error or cancellation.
import type { CompareEvent } from './compare';
import type { PlanEvent } from './plan';
import type { Sensitivity } from './reports';
import type { ClusterSettings } from './requests';

/** A table of requests: the name fixes the types of the parameters and of the reply. */
export type RequestTable<Table> = { [Name in keyof Table]: { params: unknown; result: unknown } };

/** Written into a request's `control` cell, which a busy worker reads between kernel calls. */
export const CONTROL = { run: 0, stopEarly: 1, cancel: 2 } as const;

export interface RequestMessage {
  type: 'request';
  id: number;
  name: string;
  params: unknown;
  /** One cell over a SharedArrayBuffer. */
  control?: Int32Array;
  /** Solves the layers that the request needs. It is no part of `params`, so no recipe or key can come to hold it. */
  cluster?: ClusterSettings;
}

export type WorkEvent =
  | CompareEvent
  | PlanEvent
  | { kind: 'progress'; fraction: number; message: string; secondsLeft?: number }
  /** Sent as soon as it is known. The result lists it again. */
  | { kind: 'warning'; message: string }
  | { kind: 'loss'; iteration: number; value: number }
  | ({ kind: 'sensitivity' } & Sensitivity);

export type ReplyMessage =
  | { type: 'event'; id: number; event: WorkEvent }
  | { type: 'result'; id: number; result: unknown }
  /** `input` is true if the user's file or request is at fault. */
  | { type: 'error'; id: number; message: string; input: boolean; stack?: string }
  | { type: 'cancelled'; id: number };

export class RequestFailed extends Error {
  constructor(
    message: string,
    readonly input: boolean,
    readonly remoteStack?: string,
  ) {
    super(message);
  }
}

export class RequestCancelled extends Error {}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export interface CallOptions extends Pick<RequestMessage, 'control' | 'cluster'> {
  onEvent?(event: WorkEvent): void;
}

interface Pending extends CallOptions {
  resolve(result: never): void;
  reject(error: Error): void;
}

/** The calling side, over any transport: `send` posts a request, and `receive` takes what comes back. */
export class RpcClient<Table extends RequestTable<Table>> {
  private readonly pending = new Map<number, Pending>();
  private lastId = 0;

  constructor(private readonly send: (message: RequestMessage) => void) {}

  call<Name extends keyof Table & string>(
    name: Name,
    params: Table[Name]['params'],
    options: CallOptions = {},
  ): Promise<Table[Name]['result']> {
    const id = ++this.lastId;
    return new Promise((resolve, reject) => {
      this.pending.set(id, { ...options, resolve, reject });
      this.send({ type: 'request', id, name, params, control: options.control, cluster: options.cluster });
    });
  }

  receive(message: ReplyMessage): void {
    const call = this.pending.get(message.id);
    if (message.type === 'event') {
      call?.onEvent?.(message.event);
      return;
    }
    this.pending.delete(message.id);
    if (message.type === 'result') call?.resolve(message.result as never);
    else if (message.type === 'cancelled') call?.reject(new RequestCancelled('Cancelled.'));
    else call?.reject(new RequestFailed(message.message, message.input, message.stack));
  }

  /** Ends every waiting call, when the other side is gone. */
  failAll(error: Error): void {
    for (const call of this.pending.values()) call.reject(error);
    this.pending.clear();
  }
}
