import { type Family, readSizes, readTokens } from './family';
import { readRotary, rotaryConfig } from './rotary';

export const gptNeox: Family = {
  modelTypes: ['gpt_neox'],
  prefixes: ['gpt_neox.'],
  norm: 'layer',
  modules: {
    embedding: 'embed_in',
    attentionNorm: 'layers.#.input_layernorm',
    qkv: 'layers.#.attention.query_key_value',
    o: 'layers.#.attention.dense',
    feedForwardNorm: 'layers.#.post_attention_layernorm',
    up: 'layers.#.mlp.dense_h_to_4h',
    down: 'layers.#.mlp.dense_4h_to_h',
    finalNorm: 'final_layer_norm',
    head: ['embed_out', 'lm_head'],
  },
  buffers: ['layers.#.attention.bias'],
  aliases: { rope_theta: 'rotary_emb_base', partial_rotary_factor: 'rotary_pct' },
  defaults: {
    vocab_size: 50_432,
    max_position_embeddings: 2048,
    hidden_act: 'gelu',
    layer_norm_eps: 1e-5,
    partial_rotary_factor: 0.25,
  },
  gguf: {
    architecture: 'gptneox',
    layout: { qkvByHead: false },
    keys: { use_parallel_residual: 'use_parallel_residual' },
  },
  describe(config) {
    const sizes = readSizes(config, 'layer');
    const rotaryFor = readRotary(rotaryConfig(config), sizes.headSize);
    return {
      ...sizes,
      input: readTokens(config),
      causal: true,
      biased: config.flag('attention_bias', true) ? ['qkv', 'o', 'up', 'down'] : ['up', 'down'],
      parallel: config.flag('use_parallel_residual', true),
      qkvByHead: true,
      attention: (_, length) => ({ scale: sizes.headSize ** -0.5, rotary: rotaryFor(length) }),
    };
  },
};
