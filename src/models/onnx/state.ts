// A state is the values that cross a cut, for each of the batch's runs: a graph with a fixed batch size is run several
// times for one batch, the last time with samples repeated.
import type { Tensor, Tensors } from '../../base/tensor';
import { type Matrix, rowsOf } from '../../linalg/matrix';
import type { Network } from '../network';

/** In a state: for each run, how many of its samples are real, and how many it has. */
export const SAMPLES = 'samples';

export type Values = Map<string, Tensor>;

export function stateOf(runs: readonly Values[], live: readonly string[], samples: Tensor): Tensors {
  const entries = runs.flatMap((values, run) => live.map((value) => [`${run} ${value}`, values.get(value)]));
  return { ...Object.fromEntries(entries), [SAMPLES]: samples };
}

export function runCount(state: Tensors): number {
  return state[SAMPLES].dims[0];
}

export function withoutRepeats(matrix: Matrix, state: Tensors, run: number): Matrix {
  const [real, all] = state[SAMPLES].data.subarray(2 * run) as Int32Array;
  return rowsOf(matrix, 0, Math.floor((matrix.rows * real) / all));
}

/** The rows of one run's float32 output. */
export function outputRows({ dims, data }: Tensor, task: Network['task'], state: Tensors, run: number): Matrix {
  const samples = Number(state[SAMPLES].data[2 * run + 1]);
  const cols = task === 'classifier' && data.length % samples === 0 ? data.length / samples : (dims.at(-1) ?? 1);
  return withoutRepeats({ rows: data.length / cols, cols, data: data as Float32Array }, state, run);
}
