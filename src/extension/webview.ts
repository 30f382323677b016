// The extension's end of a webview: its page, and the messages to and from it.
import { randomBytes } from 'node:crypto';
import * as vscode from 'vscode';
import { RequestFailed, type RequestMessage } from '../protocol/rpc';
import type { ViewRequests } from '../protocol/views';
import { type FromWebview, type ToWebview, WEBVIEW_COMMANDS } from '../protocol/webview';
import { outlastingLosses, restoreFor } from './cache';
import { saveImage } from './compare/save';
import type { CheckpointDocument } from './document';
import type { Documents } from './documents';
import { messageOf, showError } from './messages';

export type Page = 'editor' | 'compare' | 'compare-methods' | 'budget';

function htmlOf(webview: vscode.Webview, assets: vscode.Uri, page: Page): string {
  const nonce = randomBytes(16).toString('base64');
  const asset = (name: string): vscode.Uri => webview.asWebviewUri(vscode.Uri.joinPath(assets, name));
  const own = webview.cspSource;
  const policy = `default-src 'none'; script-src 'nonce-${nonce}'; style-src ${own} 'nonce-${nonce}'; img-src ${own} data:; font-src ${own}`;
  return `<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="UTF-8">
<meta http-equiv="Content-Security-Policy" content="${policy}">
<meta property="csp-nonce" content="${nonce}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="stylesheet" href="${asset('style.css')}">
</head>
<body><script nonce="${nonce}" src="${asset(`${page}.js`)}"></script></body>
</html>`;
}

export class WebviewLink implements vscode.Disposable {
  private readonly listeners: vscode.Disposable[];
  private disposed = false;

  constructor(
    private readonly webview: vscode.Webview,
    page: Page,
    extension: vscode.Uri,
    private readonly documents: Documents,
    private readonly document: () => CheckpointDocument | undefined,
    private readonly restore = restoreFor,
  ) {
    const assets = vscode.Uri.joinPath(extension, 'dist', 'webview');
    webview.options = { enableScripts: true, localResourceRoots: [assets] };
    webview.html = htmlOf(webview, assets, page);
    this.listeners = [
      webview.onDidReceiveMessage((message: FromWebview) => this.receive(message)),
      documents.viewports.event(({ document, viewport, from }) => {
        if (document === this.document() && from !== webview) this.post({ type: 'viewport', viewport });
      }),
    ];
  }

  post(message: ToWebview): void {
    if (!this.disposed) void this.webview.postMessage(message);
  }

  /** Sends what has changed; a new model brings everything else with it. */
  update(what: 'model' | 'state' | 'activity'): void {
    const document = this.document();
    if (what === 'model') {
      if (document?.failure) this.post({ type: 'failure', message: document.failure });
      else if (!document || document.model) this.post({ type: 'model', model: document?.model ?? null });
    }
    if (!document?.model) return;
    if (what !== 'activity') this.post({ type: 'state', state: document.state });
    if (what !== 'state') this.post({ type: 'activity', activity: document.work.shown });
  }

  private receive(message: FromWebview): void {
    const document = this.document();
    if (message.type === 'ready') this.update('model');
    else if (message.type === 'request') void this.answer(message, document);
    else if (!document) return;
    else if (message.type === 'select') document.select(message.tensor);
    else if (message.type === 'viewport')
      this.documents.viewports.fire({ document, viewport: message.viewport, from: this.webview });
    else if (message.type === 'saveImage') saveImage(document, message.name, message.png).catch(showError);
    else if (message.type === 'command' && WEBVIEW_COMMANDS.includes(message.command)) {
      void vscode.commands.executeCommand(`sparselens.${message.command}`, { document, tensor: message.tensor });
    }
  }

  private async answer({ id, name, params }: RequestMessage, document: CheckpointDocument | undefined): Promise<void> {
    try {
      if (!document) throw new RequestFailed('No checkpoint is open.', true);
      // The view worker also reads and writes recipes and empties the cache, which is not for a page to ask.
      if (/Recipe|cache/i.test(name)) throw new Error(`There is no request "${name}".`);
      const result = await outlastingLosses(
        () => document.engine.viewer.call(name as keyof ViewRequests, params as never),
        (handle) => this.restore(document, handle),
      );
      this.post({ type: 'result', id, result });
    } catch (error) {
      this.post({ type: 'error', id, message: messageOf(error), input: error instanceof RequestFailed && error.input });
    }
  }

  dispose(): void {
    this.disposed = true;
    for (const listener of this.listeners) listener.dispose();
  }
}
