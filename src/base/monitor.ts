/** How long work reports to whoever started it, and learns that it should end. */
export interface Monitor {
  /** Reports the share done, from 0 to 1, and throws Cancelled if asked to. Call it between kernel calls. */
  progress(fraction: number, message?: string): void;
  /** One point of an iterative method's loss curve. */
  loss(iteration: number, value: number): void;
  /** True once the user wants an iterative method to return its best result so far. */
  shouldStop(): boolean;
  warn(message: string): void;
}

export const silentMonitor: Monitor = { progress() {}, loss() {}, shouldStop: () => false, warn() {} };

/** A monitor for the part of the work that lies between the shares `from` and `to`. */
export function partOf(monitor: Monitor, from: number, to: number, label?: string): Monitor {
  return {
    ...monitor,
    progress: (fraction, message) => monitor.progress(from + fraction * (to - from), message ?? label),
  };
}
