import type { Family } from './family';
import { describeLlama, llama, readWindows } from './llama';
import { qwen3 } from './qwen';
import { readRotary, rotaryConfig } from './rotary';

const BLOCKS_OF_27B = 62;

export const gemma3: Family = {
  ...llama,
  modelTypes: ['gemma3_text', 'gemma3'],
  prefixes: ['model.language_model.', 'model.', 'language_model.model.', 'language_model.'],
  modules: {
    ...qwen3.modules,
    attentionOutputNorm: 'layers.#.post_attention_layernorm',
    feedForwardNorm: 'layers.#.pre_feedforward_layernorm',
    feedForwardOutputNorm: 'layers.#.post_feedforward_layernorm',
  },
  aliases: { hidden_act: 'hidden_activation' },
  defaults: {
    vocab_size: 262_208,
    hidden_size: 2304,
    intermediate_size: 9216,
    num_hidden_layers: 26,
    num_attention_heads: 8,
    num_key_value_heads: 4,
    head_dim: 256,
    hidden_act: 'gelu_pytorch_tanh',
    max_position_embeddings: 131_072,
    rms_norm_eps: 1e-6,
    rope_theta: 1_000_000,
    sliding_window: 4096,
    tie_word_embeddings: true,
  },
  gguf: {
    architecture: 'gemma3',
    layout: { normPlusOne: false },
    keys: {
      sliding_window: 'attention.sliding_window',
      sliding_window_pattern: 'attention.sliding_window_pattern',
      rope_local_base_freq: 'rope.freq_base_swa',
      final_logit_softcapping: 'final_logit_softcapping',
    },
    implied: (config) => ({
      query_pre_attn_scalar:
        config.count('num_hidden_layers') === BLOCKS_OF_27B
          ? config.count('hidden_size') / config.count('num_attention_heads')
          : config.count('head_dim'),
    }),
  },
  describe(config) {
    config.require({ use_bidirectional_attention: false, attn_logit_softcapping: null, partial_rotary_factor: 1 });
    const period = config.count('sliding_window_pattern', 6);
    const windowOf = readWindows(config, (block) => (block + 1) % period !== 0);
    const byType = config.with(config.section('rope_parameters'));
    const full = rotaryConfig(config, { ...byType.section('full_attention'), ...config.section('rope_scaling') });
    const spec = describeLlama(config, windowOf, full);
    const sliding = {
      rope_theta: config.positive('rope_local_base_freq', 10_000),
      ...byType.section('sliding_attention'),
    };
    const slidingRotary = readRotary(rotaryConfig(config, sliding), spec.headSize);
    const scale = config.positive('query_pre_attn_scalar', 256) ** -0.5;
    return {
      ...spec,
      normPlusOne: true,
      embeddingScale: Math.sqrt(spec.width),
      logitCap: config.number('final_logit_softcapping', 0),
      attention(block, length) {
        const { window, rotary } = spec.attention(block, length);
        return { scale, window, rotary: window ? slidingRotary(length) : rotary };
      },
    };
  },
};
