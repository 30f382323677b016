import * as vscode from 'vscode';
import type { Documents } from '../documents';
import { WebviewLink } from '../webview';

/** The Dense vs Sparse panel, which follows the active document. */
export function registerComparePanel(extension: vscode.Uri, documents: Documents): vscode.Disposable {
  return vscode.window.registerWebviewViewProvider('sparselens.compare', {
    resolveWebviewView(view) {
      const link = new WebviewLink(view.webview, 'compare', extension, documents, () => documents.active);
      const listeners = vscode.Disposable.from(
        link,
        documents.onDidChange((what) => what !== 'activity' && link.update(what)),
      );
      view.onDidDispose(() => listeners.dispose());
    },
  });
}
