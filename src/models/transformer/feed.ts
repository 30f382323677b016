// Matrices and weights as a graph's inputs and outputs.

import type { Tensor } from '../../base/tensor';
import { type Graph, prune, type Value } from '../../graph/graph';
import type { KernelResult } from '../../graph/kernel-runner';
import type { GraphRun, SessionCache } from '../../graph/session-cache';
import type { Matrix } from '../../linalg/matrix';
import type { Weights } from '../network';
import { RESULT, STREAM } from './layers';
import type { Slot, Transformer } from './spec';

export function asTensor({ rows, cols, data }: Matrix, dims: readonly number[] = [rows, cols]): Tensor {
  return { type: 'float32', dims, data };
}

export function asMatrix({ dims, data }: Tensor): Matrix {
  const cols = dims[dims.length - 1];
  return { rows: data.length / cols, cols, data: data as Float32Array };
}

/** What a graph gave, on the addon's kernels or on ONNX Runtime. The first want their memory back. */
export type Lent = Pick<KernelResult, 'outputs'> & Partial<KernelResult>;

export function mapped<From, To>(
  values: Readonly<Record<string, From>>,
  convert: (value: From) => To,
): Record<string, To> {
  return Object.fromEntries(Object.entries(values).map(([name, value]) => [name, convert(value)]));
}

/** One of a transformer's graphs, and what is wanted of it. */
export interface StageRun extends Pick<GraphRun, 'key' | 'bytes'> {
  graph(): Graph;
  readonly block?: number;
  readonly outputs?: readonly Value[];
}

export async function inSession(
  sessions: SessionCache,
  model: Transformer,
  { key, graph, block, bytes, outputs = [RESULT] }: StageRun,
  entering: Tensor,
  weights: Weights,
): Promise<Record<Value, Matrix>> {
  const feed = (input: string, rank: number): Tensor => {
    if (input === STREAM) return entering;
    const weight = weights(model.nameOf(input as Slot, block));
    return asTensor(weight, rank === 1 ? [weight.cols] : undefined);
  };
  const run = { key: `${key} ${outputs}`, graph: () => prune(graph(), outputs), bytes, feed };
  return mapped(await sessions.run(run), asMatrix);
}
