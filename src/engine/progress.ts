import { Cancelled } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import { CONTROL } from '../protocol/rpc';
import type { Call } from './serve';
import type { Warnings } from './warnings';

const EVENT_INTERVAL_MS = 50;
/** The time left is a guess until this much has passed. */
const SETTLING_MS = 1500;

/** A monitor that sends a request's progress to its caller and obeys the caller's control cell. */
export function monitorOf(call: Call, warnings: Warnings): Monitor {
  const started = performance.now();
  const sentAt = { progress: Number.NEGATIVE_INFINITY, loss: Number.NEGATIVE_INFINITY };
  const due = (kind: keyof typeof sentAt): boolean => {
    if (performance.now() - sentAt[kind] < EVENT_INTERVAL_MS) return false;
    sentAt[kind] = performance.now();
    return true;
  };
  let done = 0;
  return {
    progress(fraction, message = '') {
      if (call.control() === CONTROL.cancel) throw new Cancelled();
      done = Math.min(1, Math.max(done, fraction || 0));
      if (!due('progress')) return;
      const elapsed = performance.now() - started;
      const secondsLeft = elapsed > SETTLING_MS && done > 0 ? ((elapsed / 1000) * (1 - done)) / done : undefined;
      call.emit({ kind: 'progress', fraction: done, message, secondsLeft });
    },
    loss(iteration, value) {
      if (iteration === 0 || due('loss')) call.emit({ kind: 'loss', iteration, value });
    },
    shouldStop: () => call.control() === CONTROL.stopEarly,
    warn(message) {
      if (warnings.add(message)) call.emit({ kind: 'warning', message });
    },
  };
}

/** Shares a monitor out among successive tasks, by their costs. */
export class Shares {
  private spent = 0;

  constructor(
    private readonly monitor: Monitor,
    private readonly total: number,
  ) {}

  next(cost: number, label?: string): Monitor {
    const from = this.spent;
    this.spent += cost;
    const total = Math.max(this.total, this.spent, 1);
    const part = partOf(this.monitor, from / total, this.spent / total, label);
    part.progress(0);
    return part;
  }
}
