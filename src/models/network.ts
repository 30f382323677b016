import type { InputSpec, Tensors } from '../base/tensor';
import type { Matrix } from '../linalg/matrix';

/** Gives a tensor as [out, in], dense or compressed. The network does not change what it is given. */
export type Weights = (name: string) => Matrix;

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
}

export interface BlockOutput {
  readonly state?: Tensors;
  readonly tapped: ReadonlyMap<string, Tapped>;
}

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
  /** The output for the state that left the last block, as consecutive slices of its rows. */
  output(state: Tensors, weights: Weights): AsyncIterable<Matrix>;
}
