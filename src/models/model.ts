import type { Checkpoint, TensorInfo } from '../formats/checkpoint';
import type { Strided } from '../formats/strides';
import type { Matrix } from '../linalg/matrix';
import type { Network } from './network';

/** What a weight does. `qkv` and `gateUp` are stored fused; `other` is a norm, a bias or the like. */
export type Role =
  | 'q'
  | 'k'
  | 'v'
  | 'qkv'
  | 'o'
  | 'gate'
  | 'up'
  | 'gateUp'
  | 'down'
  | 'conv'
  | 'linear'
  | 'embedding'
  | 'head'
  | 'other';

/** A tensor seen as a matrix [out, in]: a convolution is unfolded, and a vector is one row. */
export interface ModelTensor extends TensorInfo {
  readonly rows: number;
  readonly cols: number;
  readonly role: Role;
  /** True for a layer. Embeddings, the head and norms are compressed only when selected by name. */
  readonly compressible: boolean;
  /** The transformer block's number. */
  readonly block?: number;
  /** True if the checkpoint stores it [in, out]. */
  readonly transposed: boolean;
  /** Where the matrix's values lie in the stored tensor, if neither in order nor transposed. Only ONNX has that. */
  readonly order?: Strided;
  /** Rows per head for q, k and v; columns per head for o. */
  readonly headSize?: number;
  /** Columns per input channel of a convolution: the product of its kernel's sides. */
  readonly kernelSize?: number;
  /** A grouped convolution's groups: equal runs of rows, each with inputs of its own. Otherwise 1. */
  readonly groups: number;
}

/** A checkpoint with the meaning of its tensors. */
export interface Model {
  readonly checkpoint: Checkpoint;
  /** As the checkpoint names it, also when we cannot run it; null if it names none. */
  readonly architecture: string | null;
  /** In the checkpoint's order. */
  readonly tensors: readonly ModelTensor[];
  readonly problems: readonly string[];
  /** Why the model cannot be run, as a sentence; undefined if it can. */
  readonly cannotRun?: string;
  /** Throws InputError, with the nearest name, if there is no such tensor. */
  tensor(name: string): ModelTensor;
  /** The tensor as [out, in]; all of it, or rows `start` to `end` (exclusive). The caller owns the copy. */
  readMatrix(name: string, start?: number, end?: number): Matrix;
  /** The same network on every call. Throws InputError with `cannotRun`. */
  network(): Network;
  /** Releases the files and the network's sessions. */
  close(): Promise<void>;
}
