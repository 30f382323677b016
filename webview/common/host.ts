// The connection to the extension.
import { messageOf, RpcClient } from '../../src/protocol/rpc';
import type { ViewRequests } from '../../src/protocol/views';
import type { FromWebview, ToWebview, WEBVIEW_COMMANDS } from '../../src/protocol/webview';

export { messageOf };

const vscode = acquireVsCodeApi<object>();

export type Command = (typeof WEBVIEW_COMMANDS)[number];

export function post(message: FromWebview): void {
  vscode.postMessage(message);
}

export const engine = new RpcClient<ViewRequests>(post);

export function onMessage<Type extends ToWebview['type']>(
  type: Type,
  listen: (message: Extract<ToWebview, { type: Type }>) => void,
): void {
  window.addEventListener('message', ({ data }) => {
    if (data?.type === type) listen(data);
  });
}

for (const type of ['event', 'result', 'error', 'cancelled'] as const) {
  onMessage(type, (message) => engine.receive(message));
}

/** Choices that outlast the page, which VS Code discards while it is hidden. */
export function remembered<Choices extends object>(defaults: Choices): Choices {
  const choices = { ...defaults, ...vscode.getState() };
  return new Proxy(choices, {
    set(target, key, value) {
      vscode.setState({ ...vscode.getState(), [key]: value });
      return Reflect.set(target, key, value);
    },
  });
}

/** Runs one request at a time. One that is overtaken is never sent, or its answer is dropped. */
export class Latest {
  private waiting?: () => Promise<void>;
  private busy = false;
  private turn = 0;

  ask<Value>(request: () => Promise<Value>, use: (value: Value) => void, fail: (message: string) => void): void {
    const turn = ++this.turn;
    this.waiting = () =>
      request().then(
        (value) => (turn === this.turn ? use(value) : undefined),
        (error) => (turn === this.turn ? fail(messageOf(error)) : undefined),
      );
    this.advance();
  }

  cancel(): void {
    this.turn++;
    this.waiting = undefined;
  }

  private advance(): void {
    const job = this.waiting;
    if (this.busy || !job) return;
    this.busy = true;
    this.waiting = undefined;
    job().finally(() => {
      this.busy = false;
      this.advance();
    });
  }
}
