// One description covers every transformer that we run. A family fills it in from a checkpoint's configuration.
import type { Activation } from '../../linalg/forward';
import type { Network } from '../network';

/** The linear layers of a block. Each is also a Role. */
export const PROJECTIONS = ['q', 'k', 'v', 'qkv', 'o', 'gate', 'up', 'gateUp', 'down'] as const;

export type Projection = (typeof PROJECTIONS)[number];

/** A module with a weight and perhaps a bias. The forward pass uses those that the model has. */
export type Part =
  | Projection
  // Before the first block.
  | 'embedding'
  | 'patches'
  | 'classToken'
  | 'projectIn'
  | 'positions'
  | 'tokenTypes'
  | 'embeddingNorm'
  // In a block. The output norms come before the sum with the residual stream.
  | 'attentionNorm'
  | 'qNorm'
  | 'kNorm'
  | 'attentionOutputNorm'
  | 'feedForwardNorm'
  | 'feedForwardOutputNorm'
  // After the last block.
  | 'finalNorm'
  | 'projectOut'
  | 'pooler'
  | 'head';

export type Slot = `${Part}.${'weight' | 'bias'}`;

export type { Activation };

export interface Rotary {
  /** Radians per position, for each rotated pair of a head's dimensions. */
  readonly frequencies: readonly number[];
  /** Multiplies the rotated dimensions. */
  readonly gain: number;
}

/** All that may differ from one block to another. Blocks that agree on it share a session. */
export interface Attention {
  readonly scale: number;
  /** How many positions a token sees, itself included. */
  readonly window?: number;
  readonly rotary?: Rotary;
}

export interface Image {
  readonly channels: number;
  /** Height and width. */
  readonly size: readonly [number, number];
  readonly patch: readonly [number, number];
}

export interface Spec {
  readonly blocks: number;
  readonly width: number;
  readonly feedForward: number;
  readonly heads: number;
  readonly keyValueHeads: number;
  readonly headSize: number;
  readonly activation: Activation;
  readonly causal: boolean;
  readonly norm: 'rms' | 'layer';
  readonly epsilon: number;
  /** The linear parts that have a bias. A layer norm always has one. */
  readonly biased: readonly Part[];
  readonly input: { readonly vocabulary: number; readonly context: number } | Image;
  attention(block: number, length: number): Attention;

  /** Parts that the family names but this configuration leaves out. */
  readonly omitted?: readonly Part[];
  /** True if a norm multiplies by 1 + its weight. */
  readonly normPlusOne?: boolean;
  /** True if each norm follows the sum with the residual stream. */
  readonly normAfterSum?: boolean;
  /** True if attention and the feed-forward network both read the block's input. */
  readonly parallel?: boolean;
  /** True if the fused rows are q, k and v of one head after another, and not all of q, then k, then v. */
  readonly qkvByHead?: boolean;
  /** True if rotated pairs are neighbours, and not half the rotated width apart. */
  readonly interleavedRotary?: boolean;
  readonly embeddingScale?: number;
  readonly embeddingWidth?: number;
  /** The row of the position table that the first token takes. */
  readonly positionOffset?: number;
  readonly logitCap?: number;
}

/** A Spec tied to the tensors of one checkpoint. */
export interface Transformer extends Spec {
  readonly task: Network['task'];
  has(part: Part): boolean;
  /** The name of the tensor in a slot. Throws InputError if the checkpoint has none. */
  nameOf(slot: Slot, block?: number): string;
}
