import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { messageOf } from '../base/errors';
import { installedFile } from '../base/installation';

interface Runtime {
  setThreads(threads: number): void;
  silencePanics(): void;
}

let loaded: Runtime | undefined;
let threads = availableParallelism();

function load(): Runtime {
  const path = installedFile('dist', 'sparselens.node');
  try {
    const runtime: Runtime = createRequire(path)(path);
    runtime.silencePanics();
    return runtime;
  } catch (error) {
    throw new Error(
      `The native kernels did not load on ${process.platform}-${process.arch}. Install the package for this ` +
        `platform, or run "npm run build" in a checkout. (${messageOf(error).split('\n')[0]})`,
    );
  }
}

/** The Rust addon, typed by the caller as the kernels of one file in native/src. */
export function addon<Kernels>(): Kernels {
  loaded ??= load();
  return loaded as Kernels;
}

/** Sets how many threads the kernels and new ONNX Runtime sessions use; by default, one per core. */
export function setThreads(count: number = availableParallelism()): void {
  if (count === threads) return;
  threads = count;
  addon<Runtime>().setThreads(count);
}

export function threadCount(): number {
  return threads;
}
