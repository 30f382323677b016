import * as vscode from 'vscode';
import type { Viewport } from '../protocol/webview';
import type { CheckpointDocument } from './document';

/** About as long as the editor takes to draw a new result. */
const SETTLE_MS = 250;

/** The open documents, and the one that the side bar follows: the one used last. */
export class Documents implements vscode.Disposable {
  private open: CheckpointDocument[] = [];
  private readonly changed = new vscode.EventEmitter<'model' | 'state' | 'activity'>();
  /** Of the active document. `model` also fires when another one becomes active. */
  readonly onDidChange = this.changed.event;
  private readonly settled = new vscode.EventEmitter<'model' | 'state'>();
  /** The same for the side bar, but late for new results: its redrawing would hold up the editor's picture of them. */
  readonly onDidSettle = this.settled.event;
  private settledLayers?: unknown;
  private settling?: NodeJS.Timeout;
  readonly viewports = new vscode.EventEmitter<{
    document: CheckpointDocument;
    viewport: Viewport;
    from: vscode.Webview;
  }>();

  constructor() {
    this.onDidChange((what) => what !== 'activity' && this.settle(what));
  }

  private settle(what: 'model' | 'state'): void {
    const layers = this.active?.state.layers;
    const fire = (): void => {
      clearTimeout(this.settling);
      this.settling = undefined;
      this.settledLayers = this.active?.state.layers;
      this.settled.fire(what);
    };
    if (what === 'model' || layers === this.settledLayers || !layers?.length) fire();
    else this.settling ??= setTimeout(fire, SETTLE_MS);
  }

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
    clearTimeout(this.settling);
    this.settled.dispose();
    this.changed.dispose();
    this.viewports.dispose();
  }
}
