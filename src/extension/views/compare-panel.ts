import * as vscode from 'vscode';
import type { FromWebview } from '../../protocol/webview';
import { PromptSession } from '../compare/prompt';
import type { CheckpointDocument } from '../document';
import type { Documents } from '../documents';
import { WebviewLink } from '../webview';

/** The Dense vs Sparse panel, which follows the active document. */
export function registerComparePanel(extension: vscode.Uri, documents: Documents): vscode.Disposable {
  const prompts = new WeakMap<CheckpointDocument, PromptSession>();
  let link: WebviewLink | undefined;

  function activePrompt(): PromptSession | undefined {
    const { active } = documents;
    if (active && !prompts.has(active)) prompts.set(active, new PromptSession(active, showPrompt));
    return active && prompts.get(active);
  }

  function showPrompt(): void {
    const prompt = activePrompt()?.state;
    if (prompt) link?.post({ type: 'prompt', prompt });
  }

  function receive(message: FromWebview): void {
    if (message.type === 'ready') showPrompt();
    else if (message.type === 'continue') void activePrompt()?.run(message.text, message.tokens);
    else if (message.type === 'stop') activePrompt()?.stop();
  }

  return vscode.window.registerWebviewViewProvider('sparselens.compare', {
    resolveWebviewView(view) {
      link = new WebviewLink(view.webview, 'compare', extension, documents, () => documents.active);
      const listeners = vscode.Disposable.from(
        link,
        view.webview.onDidReceiveMessage(receive),
        documents.onDidSettle((what) => {
          link?.update(what);
          showPrompt();
        }),
      );
      view.onDidDispose(() => listeners.dispose());
    },
  });
}
