import type { GgufKey } from '../../formats/gguf/values';
import type { TensorEntry } from '../../formats/output';
import type { Model } from '../../models/model';
import type { Placement } from './placement';

export interface GgufModel {
  readonly keys: readonly GgufKey[];
  readonly placements: readonly Placement[];
  /** Tensors that only llama.cpp stores. */
  readonly extras: readonly TensorEntry[];
}

export function whyNoGguf(model: Model): string | undefined {
  return `${model.checkpoint.path} is not a GGUF file.`;
}

export function ggufFromHub(model: Model): GgufModel {
  throw new Error(whyNoGguf(model));
}
