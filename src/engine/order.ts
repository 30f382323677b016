// The solve of one layer as a unit of work, which this thread and a cluster's worker carry out with the same code.
import type { Monitor } from '../base/monitor';
import type { Compressed } from '../methods/result';
import type { Model } from '../models/model';
import type { LayerJob } from './schedule';
import { type LayerTask, type Solved, solveLayer } from './solve';
import type { Gathered } from './statistics/for-pass';

export interface Summary extends Omit<Solved, 'result'> {
  /** The call of `shouldStop` that was first answered with yes, if the user stopped the solve. */
  readonly stoppedAt?: number;
}

export interface Outcome extends Summary {
  readonly result: () => Compressed;
}

export interface Order {
  readonly job: LayerJob;
  readonly gathered: Gathered;
  /** Replays a stop that a recipe records. */
  readonly stopAfter?: number;
  readonly monitor: Monitor;
  onSolved(outcome: Outcome): void | Promise<void>;
}

export interface Delivery {
  /** True if `result` is never called. */
  readonly reportOnly?: boolean;
  /** True if each `onSolved` must follow those of the earlier orders. */
  readonly inOrder?: boolean;
}

/** Where orders are carried out. `onSolved` is only called from within these methods. */
export interface Solver {
  /** Returns when there is room for the next order, which may be before this one is solved. */
  submit(order: Order): Promise<void>;
  /** Returns when every order so far is solved. */
  drain(): Promise<void>;
  /** Calls off the rest. */
  close(): Promise<void>;
}

/** Counts the method's calls of `shouldStop`, so that a stop can be recorded and replayed. */
export function carryOut(
  model: Pick<Model, 'readMatrix'>,
  task: LayerTask,
  stopAfter: number | undefined,
  monitor: Monitor,
): Solved & Summary {
  let asked = 0;
  let stoppedAt: number | undefined;
  const shouldStop = (): boolean => {
    asked++;
    if (stopAfter !== undefined) return asked >= stopAfter;
    if (monitor.shouldStop()) stoppedAt ??= asked;
    return stoppedAt !== undefined;
  };
  const solved = solveLayer(model, task, { ...monitor, shouldStop });
  return { ...solved, stoppedAt };
}
