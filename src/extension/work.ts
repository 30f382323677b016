import * as vscode from 'vscode';
import { formatDuration } from '../protocol/format';
import type { SolverRequests } from '../protocol/requests';
import type { WorkEvent } from '../protocol/rpc';
import type { Activity } from '../protocol/webview';
import { Control } from '../protocol/worker-client';
import type { Engine } from './engine';
import { asText, log } from './messages';

/** Work that ends sooner than this shows no notification, which would only flash. */
const NOTIFY_AFTER_MS = 600;
/** Progress shares its channel with the heatmaps' tiles, so it is passed on no more often than this. */
const REDRAW_MS = 300;
/** Quicker work shows no progress strip, for which the whole editor is laid out and drawn again. */
const SHOW_AFTER_MS = 300;
const CURVE_POINTS = 200;

export interface WorkOptions {
  readonly title: string;
  readonly canStopEarly?: boolean;
  /** For a caller that may cancel this request alone. */
  readonly control?: Control;
  onEvent?(event: WorkEvent): void;
}

/** One document's solver requests, with their progress, Cancel and Stop Early. */
export class Work implements vscode.Disposable {
  /** In the order asked, so the first is the one that runs. */
  private readonly running = new Map<Control, Activity>();
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChange = this.changed.event;
  private redraw?: NodeJS.Timeout;
  private showing = false;

  constructor(private readonly engine: Engine) {}

  get activity(): Activity | null {
    return [...this.running.values()][0] ?? null;
  }

  /** `activity`, once the work has lasted long enough to be worth showing. */
  get shown(): Activity | null {
    return this.showing ? this.activity : null;
  }

  private show(showing: boolean): void {
    if (!showing && !this.showing) return;
    this.showing = showing;
    this.changed.fire();
  }

  cancel(): void {
    for (const control of this.running.keys()) control.cancel();
  }

  stopEarly(): void {
    [...this.running.keys()][0]?.stopEarly();
  }

  async run<Name extends keyof SolverRequests>(
    name: Name,
    params: SolverRequests[Name]['params'],
    { title, canStopEarly = false, onEvent, control = new Control() }: WorkOptions,
  ): Promise<SolverRequests[Name]['result']> {
    const message = this.engine.solver.busy ? 'Waiting for earlier work' : '';
    const activity: Activity = { title, message, fraction: 0, curve: [], canStopEarly: false };
    const started = Date.now();
    const result = this.engine.solver.call(name, params, control, (event) => {
      onEvent?.(event);
      if (event.kind === 'progress') {
        const left = event.secondsLeft === undefined ? '' : `${formatDuration(event.secondsLeft)} left`;
        activity.fraction = event.fraction;
        activity.message = [event.message, left].filter(Boolean).join(', ');
      } else if (event.kind === 'loss') {
        if (event.iteration <= (activity.curve.at(-1)?.[0] ?? -1)) activity.curve = [];
        activity.curve.push([event.iteration, event.value]);
        if (activity.curve.length > CURVE_POINTS) activity.curve = activity.curve.filter((_, index) => index % 2 === 0);
        activity.canStopEarly = canStopEarly;
      }
      this.redraw ??= setTimeout(() => {
        this.redraw = undefined;
        this.changed.fire();
      }, REDRAW_MS);
    });
    this.running.set(control, activity);
    const timers = [
      setTimeout(() => this.show(true), SHOW_AFTER_MS),
      setTimeout(() => this.notify(activity, control, result), NOTIFY_AFTER_MS),
    ];
    try {
      return await result;
    } finally {
      for (const timer of timers) clearTimeout(timer);
      log.info(`${title}: ${((Date.now() - started) / 1000).toFixed(2)} s`);
      this.running.delete(control);
      this.show(this.showing && this.running.size > 0);
    }
  }

  private notify(activity: Activity, control: Control, result: Promise<unknown>): void {
    const options = {
      location: vscode.ProgressLocation.Notification,
      title: asText(activity.title),
      cancellable: true,
    };
    void vscode.window.withProgress(options, async (progress, token) => {
      let shown = 0;
      const show = (): void => {
        progress.report({ message: asText(activity.message), increment: 100 * (activity.fraction - shown) });
        shown = activity.fraction;
      };
      show();
      const listeners = [this.onDidChange(show), token.onCancellationRequested(() => control.cancel())];
      await Promise.allSettled([result]);
      for (const listener of listeners) listener.dispose();
    });
  }

  dispose(): void {
    this.cancel();
    this.changed.dispose();
  }
}
