import type * as Ort from 'onnxruntime-node';
import { messageOf } from '../base/errors';
import type { Tensor, Tensors } from '../base/tensor';
import { threadCount } from '../linalg/addon';
import { onChosenProvider } from './provider';

/** A graph loaded into ONNX Runtime. */
export interface Session {
  readonly inputNames: readonly string[];
  /** Reads `feeds` in place, and returns copies of the outputs. */
  run(feeds: Tensors): Promise<Record<string, Tensor>>;
  release(): Promise<void>;
}

export interface SessionOptions {
  /** The names of ONNX Runtime's graph optimizers that must not run. */
  readonly without?: readonly string[];
}

const FATAL_ONLY = 4;

let runtime: Promise<typeof Ort> | undefined;

async function loadRuntime(): Promise<typeof Ort> {
  // Native code sees this only if it is set on the main thread, so a worker's parent must set it too.
  process.env.ORT_DISABLE_TELEMETRY = '1';
  try {
    const ort = (await import('onnxruntime-node')).default;
    ort.env.logLevel = 'fatal';
    return ort;
  } catch (error) {
    throw new Error(
      `ONNX Runtime did not load on ${process.platform}-${process.arch}, so no model can be run. Install the package ` +
        `for this platform, or run "npm ci" in a checkout. (${messageOf(error).split('\n')[0]})`,
    );
  }
}

/** Loads an encoded ONNX model. ONNX Runtime itself is loaded on first use. */
export async function createSession(model: Uint8Array, { without = [] }: SessionOptions = {}): Promise<Session> {
  runtime ??= loadRuntime();
  const ort = await runtime;
  const options: Ort.InferenceSession.SessionOptions = {
    intraOpNumThreads: threadCount(),
    interOpNumThreads: 1,
    // Keeping memory between runs is several times faster.
    enableCpuMemArena: true,
    // A memory pattern is a second copy of the arena, and gains nothing once the arena has grown.
    enableMemPattern: false,
    logSeverityLevel: FATAL_ONLY,
    extra: {
      // Threads that sleep between operators often wake on one core. They spin during a run, and stop when it ends, since
      // our own kernels need the cores between two runs.
      session: { force_spinning_stop: '1' },
      optimization: { disable_specified_optimizers: without.join(';') },
    },
  };
  const session = await onChosenProvider((executionProviders) =>
    ort.InferenceSession.create(model, { ...options, executionProviders }),
  );
  const toRuntime = ({ type, data, dims }: Tensor): Ort.Tensor =>
    new ort.Tensor(type as Ort.Tensor.Type, data as Ort.Tensor.DataType, dims);
  return {
    inputNames: session.inputNames,
    async run(feeds) {
      const inputs = Object.fromEntries(session.inputNames.map((name) => [name, toRuntime(feeds[name])]));
      const results = await session.run(inputs, { logSeverityLevel: FATAL_ONLY });
      return Object.fromEntries(
        Object.entries(results).map(([name, { type, dims, data }]) => [name, { type, dims, data } as Tensor]),
      );
    },
    release: () => session.release(),
  };
}
