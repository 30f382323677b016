// What a whole-model method sees of the model and its calibration data. The engine implements it.

import type { Monitor } from '../../base/monitor';
import type { Tensors } from '../../base/tensor';
import type { TwiceDifferentiable } from '../../graph/gradient/reconstruction';
import type { Matrix } from '../../linalg/matrix';
import type { ChainSpec, LayerShape } from '../method';
import type { Compressed } from '../result';
import type { Statistics } from '../statistics';

export interface PlacedLayer extends LayerShape {
  /** The block that computes it, from 0 to `blocks` − 1. */
  readonly block: number;
  /** q, k, v, qkv, o, gate, up, gateUp, down, conv or linear. */
  readonly role: string;
  /** A grouped convolution's equal runs of rows, each with inputs of its own. Otherwise 1. */
  readonly groups: number;
}

export interface TrainedLayer extends PlacedLayer {
  /** [out, in]: the checkpoint's dense weight. Never written. */
  readonly weight: Matrix;
  /** The result of the steps before, or of the method's `start`. Never written. */
  readonly previous?: Compressed;
}

/**
 * One matrix for each of the job's layers, in their order; never written. The model's other tensors are as the
 * earlier steps left them.
 */
export type LayerWeights = readonly Matrix[];

/** The numbers of some samples: windows of text, or images. Any size will do; the engine splits it to fit. */
export type Batch = readonly number[];

/**
 * teacherShare · KL(dense model ‖ model) + (1 − teacherShare) · cross-entropy, each a mean over predictions. Data
 * without labels always has a teacherShare of 1. An encoder's loss is the mean squared distance from the dense features.
 */
export interface Objective {
  readonly teacherShare: number;
  /** A seed with which the labels are drawn from the model's own output, for the true Fisher. Needs no labels. */
  readonly drawLabels?: number;
}

export const LABELS: Objective = { teacherShare: 0 };

export interface Measured {
  readonly loss: number;
  /** The caller owns them, and may write to them. */
  readonly gradients: Matrix[];
}

export interface GradientRequest {
  /** All of one size. */
  readonly batches: readonly Batch[];
  /** All classes weighted by the model's own output, one drawn from that output, or the data's. */
  readonly labels: 'all' | 'sampled' | 'data';
  readonly seed: number;
  /** The layers whose gradients are wanted. */
  readonly wanted: readonly number[];
  /** By batch, few samples are in memory at once. By block, a block's gradients all come before the next block's. */
  readonly order: 'by batch' | 'by block';
}

export interface BatchGradient {
  readonly batch: number;
  readonly layer: number;
  /** Of the batch's mean loss. The caller owns it. */
  readonly gradient: Matrix;
}

/** What crosses from one block to the next for a batch. It can be run many times, and is never written. */
export interface BlockState {
  /** The block that it is about to enter; `blocks` after the last. */
  readonly block: number;
  /** The network's own states, one for each part into which the engine split the batch. */
  readonly parts: readonly Tensors[];
}

export interface TrainingModel {
  readonly task: 'language' | 'classifier' | 'encoder';
  /** True for text, whose labels are the next tokens, and for samples with classes. */
  readonly hasLabels: boolean;
  readonly blocks: number;
  /** Tokens per window; absent for images and arrays. */
  readonly length?: number;
  /** The samples to learn from. */
  readonly training: Batch;
  /** Samples never to learn from. Empty only if the data has one sample. */
  readonly heldOut: Batch;

  /** A forward pass alone. It is deterministic, and summed in float64. */
  loss(weights: LayerWeights, batch: Batch, objective: Objective): Promise<number>;
  /**
   * The loss, and its gradient for each layer, with products in bfloat16 where that is faster. They may be written over
   * the `spent` gradients of an earlier call.
   */
  gradients(weights: LayerWeights, batch: Batch, objective: Objective, spent?: readonly Matrix[]): Promise<Measured>;
  /** Each batch's own gradient for each wanted layer. A layer's come in the order of the batches. */
  batchGradients(weights: LayerWeights, request: GradientRequest, monitor: Monitor): AsyncIterable<BatchGradient>;

  /** Of the layer's input in the dense model, one for each group. Only for a method that `needs` norms or gram. */
  statistics(layer: number): Statistics[];
  /**
   * Runs layer-wise methods on `weights` as if they were the dense ones. It goes block by block, each calibrated behind
   * the results before it. A layer without a spec keeps its weights, as a result without parts.
   */
  compress(
    specOf: (layer: number) => ChainSpec | undefined,
    weights: LayerWeights,
    monitor: Monitor,
  ): Promise<Compressed[]>;

  /** The state that enters block 0. */
  enter(batch: Batch): Promise<BlockState>;
  /** The state after one more block. `dense` also undoes the earlier steps on layers that are not the job's. */
  advance(state: BlockState, weights: LayerWeights | 'dense'): Promise<BlockState>;
  /** A copy of a state's activations as [samples, values]; a transformer's row is [tokens, width], flattened. */
  activations(state: BlockState): Matrix;
  /**
   * Runs one block, and returns the mean of (output − target)² over all values, with its gradient for each of the
   * block's layers, in the job's order. `target` is a state of the same batch, one block on.
   */
  blockGradients(state: BlockState, weights: LayerWeights, target: BlockState): Promise<Measured>;

  /** The job's layers in the order of computation. Attention's q, k and v go together, and the others alone. */
  units(): number[][];
  /**
   * For a state that enters the unit's block, a function of the unit's weights: the mean squared distance from the dense
   * model on that same state, summed over the unit's output and the `steps` operations after it.
   */
  horizon(
    unit: readonly number[],
    steps: number,
  ): (state: BlockState, weights: LayerWeights) => Promise<TwiceDifferentiable>;
}
