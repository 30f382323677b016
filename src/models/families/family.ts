import { InputError } from '../../base/errors';
import type { Activation, Part, Spec } from '../transformer/spec';
import { Config, type Values } from './config';

/** Each part's module, with # for the block's number. Of several spellings, the first is the usual one. */
export type Modules = Readonly<Partial<Record<Part, string | readonly string[]>>>;

/** How a family's GGUF files differ from its Hugging Face folders. */
export interface GgufForm {
  /** The value of general.architecture. */
  readonly architecture: string;
  /** Modules whose names are not the usual ones. */
  readonly modules?: Modules;
  /** How the tensors' values are laid out differently. */
  readonly layout?: Pick<Spec, 'interleavedRotary' | 'normPlusOne' | 'qkvByHead'>;
  /** Settings beyond the usual ones: each config.json key with its GGUF key. */
  readonly keys?: Readonly<Record<string, string>>;
  /** Settings that GGUF does not store, and llama.cpp infers. */
  implied?(config: Config): Values;
}

export interface Family {
  /** Values of model_type in config.json. */
  readonly modelTypes: readonly string[];
  /** What may come before a module's name; of two that both match, the earlier is taken. */
  readonly prefixes: readonly string[];
  readonly modules: Modules;
  readonly norm: Spec['norm'];
  /** Tensors in a block that are not weights, though named like them. */
  readonly buffers?: readonly string[];
  /** True if the blocks' weights are stored [in, out]. In GGUF they never are. */
  readonly transposed?: boolean;
  /** The family's own spelling of a usual config.json key. */
  readonly aliases?: Readonly<Record<string, string>>;
  /** What Transformers assumes for a key that config.json leaves out. */
  readonly defaults: Values;
  readonly gguf?: GgufForm;
  describe(config: Config): Omit<Spec, 'norm'>;
}

const ACTIVATIONS: Readonly<Record<string, Activation>> = {
  silu: 'silu',
  swish: 'silu',
  relu: 'relu',
  gelu: 'gelu',
  gelu_python: 'gelu',
  gelu_new: 'geluTanh',
  gelu_fast: 'geluTanh',
  gelu_pytorch_tanh: 'geluTanh',
  quick_gelu: 'geluSigmoid',
};

// Limits on what is allocated from the configuration alone.
const MOST_BLOCKS = 4096;
const MOST_HEADS = 4096;
const MOST_HEAD_SIZE = 2048;

export const EPSILON_KEYS = { rms: 'rms_norm_eps', layer: 'layer_norm_eps' } as const;

/** config.json under the usual keys, with the family's defaults. A multimodal model gives its text model's. */
export function hubConfig(family: Family, json: Values): Config {
  const values = { ...json, ...new Config(json).section('text_config') };
  const aliased = Object.entries(family.aliases ?? {}).filter(([, alias]) => alias in values);
  const renamed = Object.fromEntries(aliased.map(([key, alias]) => [key, values[alias]]));
  return new Config({ ...family.defaults, ...values, ...renamed }, family.aliases);
}

/** What every family reads in the same way. Attention is plain until the family says otherwise. */
export function readSizes(config: Config, norm: Spec['norm']): Omit<Spec, 'norm' | 'input' | 'biased' | 'causal'> {
  const width = config.count('hidden_size');
  const heads = config.count('num_attention_heads', undefined, MOST_HEADS);
  const keyValueHeads = config.count('num_key_value_heads', heads);
  const headSize = config.count('head_dim', Math.floor(width / heads), MOST_HEAD_SIZE);
  if (heads % keyValueHeads !== 0) {
    throw new InputError(`its ${heads} attention heads cannot share ${keyValueHeads} key heads equally.`);
  }
  if (headSize < 1 || headSize > MOST_HEAD_SIZE) {
    throw new InputError(`its heads are ${headSize} wide, and 1 to ${MOST_HEAD_SIZE} are supported.`);
  }
  return {
    blocks: config.count('num_hidden_layers', undefined, MOST_BLOCKS),
    width,
    feedForward: config.count('intermediate_size', 4 * width),
    heads,
    keyValueHeads,
    headSize,
    activation: config.choice('hidden_act', ACTIVATIONS),
    epsilon: config.number(EPSILON_KEYS[norm]),
    attention: () => ({ scale: headSize ** -0.5 }),
  };
}

export function readTokens(config: Config): Spec['input'] {
  return { vocabulary: config.count('vocab_size'), context: config.count('max_position_embeddings') };
}
