import * as vscode from 'vscode';
import type { Viewport } from '../protocol/webview';
import type { CheckpointDocument } from './document';

/** The open documents, and the one that the side bar follows: the one used last. */
export class Documents implements vscode.Disposable {
  private open: CheckpointDocument[] = [];
  private readonly changed = new vscode.EventEmitter<'model' | 'state' | 'activity'>();
  /** Of the active document. `model` also fires when another one becomes active. */
  readonly onDidChange = this.changed.event;
  readonly viewports = new vscode.EventEmitter<{
    document: CheckpointDocument;
    viewport: Viewport;
    from: vscode.Webview;
  }>();

  get all(): readonly CheckpointDocument[] {
    return this.open;
  }

  get active(): CheckpointDocument | undefined {
    return this.open[0];
  }

  add(document: CheckpointDocument): void {
    this.open.push(document);
    document.disposables.push(
      document.onDidChange((what) => document === this.active && this.changed.fire(what)),
      document.work.onDidChange(() => document === this.active && this.changed.fire('activity')),
      new vscode.Disposable(() => this.reorder(this.open.filter((other) => other !== document))),
    );
    if (document === this.active) this.changed.fire('model');
  }

  activate(document: CheckpointDocument): void {
    this.reorder([document, ...this.open.filter((other) => other !== document)]);
  }

  private reorder(open: CheckpointDocument[]): void {
    const before = this.active;
    this.open = open;
    if (this.active !== before) this.changed.fire('model');
  }

  dispose(): void {
    this.changed.dispose();
    this.viewports.dispose();
  }
}
