// GGUF's metadata as the config.json that says the same, so that a family is described once.
import type { Checkpoint } from '../../formats/checkpoint';
import { Config, type Values } from './config';
import { EPSILON_KEYS, type Family } from './family';

const USUAL_KEYS = {
  num_hidden_layers: 'block_count',
  hidden_size: 'embedding_length',
  intermediate_size: 'feed_forward_length',
  num_attention_heads: 'attention.head_count',
  num_key_value_heads: 'attention.head_count_kv',
  head_dim: 'attention.key_length',
  max_position_embeddings: 'context_length',
  rope_theta: 'rope.freq_base',
  rotary_size: 'rope.dimension_count',
  original_max_position_embeddings: 'rope.scaling.original_context_length',
};
const EPSILONS = { rms: 'attention.layer_norm_rms_epsilon', layer: 'attention.layer_norm_epsilon' };

/** Each changes llama.cpp's forward pass when it is set. */
const UNSUPPORTED_KEYS = [
  'expert_count',
  'embedding_scale',
  'residual_scale',
  'logit_scale',
  'attn_logit_softcapping',
  'attention.scale',
  'attention.clamp_kqv',
  'attention.max_alibi_bias',
  'attention.temperature_scale',
  'rope.scaling.yarn_log_multiplier',
];
const MOST_ROTARY_FACTORS = 4096;

/** Each config.json key that a family's GGUF files hold, with its GGUF key. Aliases are not applied. */
export function ggufKeys(family: Family): Record<string, string> {
  const keys = { ...USUAL_KEYS, [EPSILON_KEYS[family.norm]]: EPSILONS[family.norm], ...family.gguf?.keys };
  return Object.fromEntries(Object.entries(keys).map(([key, name]) => [key, `${family.gguf?.architecture}.${name}`]));
}

function rotaryScaling(checkpoint: Checkpoint, metadata: Config, prefix: string): Values {
  const factors = (name: string): number[] | undefined => {
    const tensor = checkpoint.tensors.find((info) => info.name === `${name}.weight`);
    if (!tensor) return undefined;
    const plausible = tensor.shape.length === 1 && tensor.shape[0] <= MOST_ROTARY_FACTORS;
    return plausible ? [...checkpoint.readFloats(tensor.name)] : [];
  };
  const scaling = (key: string): unknown => metadata.values[`${prefix}.rope.scaling.${key}`];
  const long = factors('rope_factors_long');
  if (long) {
    const gain = scaling('attn_factor') ?? 1;
    return {
      rope_type: 'longrope',
      long_factor: long,
      short_factor: factors('rope_factors_short'),
      attention_factor: gain,
    };
  }
  metadata.require({ [`${prefix}.rope.scaling.attn_factor`]: 1 });
  const factor = scaling('factor') || metadata.values[`${prefix}.rope.scale_linear`] || 1;
  const type = scaling('type') ?? 'linear';
  return {
    rope_type: type === 'none' ? 'default' : type,
    factor,
    beta_fast: scaling('yarn_beta_fast'),
    beta_slow: scaling('yarn_beta_slow'),
    attention_factor: scaling('yarn_attn_factor'),
    rotary_divisors: factors('rope_freqs'),
  };
}

export function ggufConfig(family: Family, checkpoint: Checkpoint): Config {
  const prefix = `${family.gguf?.architecture}`;
  const metadata = new Config(checkpoint.config);
  const keys = ggufKeys(family);
  metadata.require(Object.fromEntries(UNSUPPORTED_KEYS.map((key) => [`${prefix}.${key}`, 0])));
  const stored = Object.entries(keys).filter(([, name]) => metadata.has(name));
  const heads = metadata.count(keys.num_attention_heads);
  const config = new Config(
    {
      ...family.defaults,
      num_hidden_layers: metadata.count(keys.num_hidden_layers),
      num_key_value_heads: heads,
      head_dim: Math.floor(metadata.count(keys.hidden_size) / heads),
      ...Object.fromEntries(stored.map(([key, name]) => [key, metadata.values[name]])),
      // GGUF writes 0 for no window.
      sliding_window: metadata.values[keys.sliding_window] || null,
      vocab_size: checkpoint.tensors.find(({ name }) => name === 'token_embd.weight')?.shape[0] ?? 1,
      tie_word_embeddings: true,
      rope_scaling: rotaryScaling(checkpoint, metadata, prefix),
    },
    { ...keys, rope_type: `${prefix}.rope.scaling.type`, rotary_divisors: 'rope_freqs.weight' },
  );
  return config.with(family.gguf?.implied?.(config) ?? {});
}
