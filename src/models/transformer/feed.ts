// Matrices and weights as a graph's inputs and outputs.
import type { Tensor } from '../../base/tensor';
import type { Matrix } from '../../linalg/matrix';
import type { Weights } from '../network';
import type { Slot, Transformer } from './spec';

export function asTensor({ rows, cols, data }: Matrix, dims: readonly number[] = [rows, cols]): Tensor {
  return { type: 'float32', dims, data };
}

export function asMatrix({ dims, data }: Tensor): Matrix {
  const cols = dims[dims.length - 1];
  return { rows: data.length / cols, cols, data: data as Float32Array };
}

export type SlotFeed = (slot: string, rank: number) => Tensor;

export function slotFeed(model: Transformer, weights: Weights, block?: number): SlotFeed {
  return (slot, rank) => {
    const weight = weights(model.nameOf(slot as Slot, block));
    return asTensor(weight, rank === 1 ? [weight.cols] : undefined);
  };
}
