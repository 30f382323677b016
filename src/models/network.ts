import type { InputSpec, Tensors } from '../base/tensor';
import type { TwiceDifferentiable } from '../graph/gradient/reconstruction';
import type { Matrix, Shape } from '../linalg/matrix';

/** A matrix that is too large to hold, and is read by rows: `start` to `end` (exclusive). */
export interface StoredRows extends Shape {
  read(start: number, end: number): Matrix;
}

/** Gives a tensor as [out, in], dense or compressed. The network does not change what it is given. */
export interface Weights {
  (name: string): Matrix;
  /** Gives the embedding or the head by rows, if it is better left on disk. */
  onDisk?(name: string): StoredRows | undefined;
}

/** An input that one or more layers read, as q, k and v read one. */
export interface Tap {
  /** Unique within its block. */
  readonly id: string;
  readonly layers: readonly string[];
  /** True if the layer's output is added to the residual stream. */
  readonly feedsResidual: boolean;
}

export interface Block {
  /** In the order in which they are computed. */
  readonly taps: readonly Tap[];
}

export interface Tapped {
  /** [tokens, in]: one matrix, or one for each group of a grouped convolution. */
  readonly inputs: readonly Matrix[];
  /** [tokens, out]: the stream that the layer's output is added to, if `residuals` was asked for. */
  readonly residual?: Matrix;
}

export interface BlockRequest {
  /** The ids of the taps to return. */
  readonly taps: readonly string[];
  readonly residuals?: boolean;
  /** Whether the next block's state is needed. Only what the request needs is computed. */
  readonly advance: boolean;
  /** Whether the layers' products may round their factors to bfloat16, where that is faster. */
  readonly rough?: boolean;
}

export interface BlockOutput {
  readonly state?: Tensors;
  /**
   * The state that entered, with what this call computed that the rest of the block needs. A call for a later tap can
   * take it instead, if the layers that have already run keep their weights.
   */
  readonly underway?: Tensors;
  readonly tapped: ReadonlyMap<string, Tapped>;
  /** Says that `tapped` and `underway` are no longer read, so that the next call may use their memory. */
  release?(): void;
}

/** What a backward pass should give, by tensor name. Passes that are given the same object share their memory. */
export interface Wanted {
  /** The tensors whose gradients are wanted: layers, but also norms, biases, embeddings and the head. */
  readonly weights?: readonly string[];
  /** The layers whose signals are wanted. That forms no gradient of their weights. */
  readonly signals?: readonly string[];
  /** Whether the layers' products may round their factors to bfloat16, where that is faster. */
  readonly rough?: boolean;
  /** May give a matrix for the pass to write a tensor's gradient over, which saves it fresh memory. */
  room?(name: string): Matrix | undefined;
}

/** A weight's gradient is outputGradientᵀ · input. Each sample has an equal run of consecutive rows. */
export interface Signal {
  /** [tokens, in]: one matrix, or one for each group of a grouped convolution. Layers of one tap share them. */
  readonly inputs: readonly Matrix[];
  /** [tokens, out]. */
  readonly outputGradient: Matrix;
}

/** The caller owns the matrices. */
export interface Gradients {
  /** [out, in], summed over the batch. */
  readonly weights: ReadonlyMap<string, Matrix>;
  readonly signals: ReadonlyMap<string, Signal>;
}

/**
 * Gets consecutive slices of the output's rows, and returns the loss's gradient for each, of the same shape. It may
 * write the gradient over the slice.
 */
export type Loss = (output: Matrix, firstRow: number) => Matrix | Promise<Matrix>;

export interface PulledBack extends Gradients {
  /** The gradient of the state that entered, if anything before it is wanted. */
  readonly gradient?: Tensors;
}

/** A block that has run, and can be run backward once. */
export interface Recorded {
  readonly state: Tensors;
  /** The size of the activations that it holds, beside the state that entered. */
  readonly keptBytes: number;
  pullBack(gradient: Tensors): Promise<PulledBack>;
}

/** The parts of a backward pass for one `Wanted`. `backpropagate` puts them together. */
export interface Backward {
  /** The first block that holds a wanted tensor: −1 for the embedding, and the count of blocks for the output. */
  readonly first: number;
  /** The same for one wanted tensor. A tied head is first used by the embedding. */
  firstUse(name: string): number;
  /** Runs a block, and keeps the activations that are costly to compute again if they fit in `spareBytes`. */
  record(index: number, state: Tensors, weights: Weights, spareBytes: number): Promise<Recorded>;
  /** From the state that left the last block to the loss, and back. */
  output(state: Tensors, weights: Weights, loss: Loss): Promise<PulledBack>;
  /** Back through the embedding, if `first` is −1. */
  embedding?(batch: Tensors, weights: Weights, gradient: Tensors): Promise<Gradients>;
}

/** Some layers of one block, and how many of the operations after them count beside their own output. */
export interface Reach {
  readonly block: number;
  readonly layers: readonly string[];
  readonly steps: number;
}

/**
 * As a function of the layers' weights: the sum, over the operations that count, of the mean squared distance between
 * their outputs with `weights` and with `original`. Both start from `state`, which enters the layers' block.
 */
export type Horizon = (state: Tensors, weights: Weights, original: Weights) => Promise<TwiceDifferentiable>;

/**
 * A model that runs one block at a time, so that memory follows the block. A state holds whatever crosses
 * from one block to the next for one batch; callers only pass it on, and may run a block on it many times.
 */
export interface Network {
  /** A language model gives logits per token, a classifier per sample, and an encoder gives features. */
  readonly task: 'language' | 'classifier' | 'encoder';
  readonly input: InputSpec;
  readonly blocks: readonly Block[];
  /** How many samples one call should take, for windows of `length` tokens. */
  batchSize(length?: number): number;
  /** The state that enters block 0. */
  embed(batch: Tensors, weights: Weights): Promise<Tensors>;
  runBlock(index: number, state: Tensors, weights: Weights, request: BlockRequest): Promise<BlockOutput>;
  /** The output for the state that left the last block, as consecutive slices of its rows. Copy a slice to keep it. */
  output(state: Tensors, weights: Weights, rough?: boolean): AsyncIterable<Matrix>;
  /** A language model's state cut down to some of its tokens, so that `output` computes only their rows. */
  onlyTokens?(state: Tensors, tokens: readonly number[]): Tensors;
  /**
   * For a language model that can keep its past: reads `samples` windows of up to `length` tokens. Each call of the
   * result takes the next token of every window, and gives their state behind the last block, as [samples, 1, width].
   * Its products are rough.
   */
  readonly decoder?: (samples: number, length: number, weights: Weights) => (tokens: Int32Array) => Promise<Tensors>;
  /**
   * Runs nothing, so call it before any work: it throws InputError if a name has no gradient, or if an operation
   * between a wanted tensor and the output has no rule.
   */
  backward(wanted: Wanted): Backward;
  horizon(reach: Reach): Horizon;
}
