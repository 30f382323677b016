import * as z from 'zod';
import type { Part, Spec } from '../transformer/spec';
import type { Config } from './config';
import { type Family, readSizes, readTokens } from './family';
import { readRotary, rotaryConfig } from './rotary';

/** The length of a block's sliding window, if it has one. */
export type WindowOf = (block: number) => number | undefined;

/** Reads layer_types; without it, `slides` says which blocks have the window. */
export function readWindows(config: Config, slides: (block: number) => boolean): WindowOf {
  const window = config.optionalCount('sliding_window');
  if (!config.has('layer_types')) return (block) => (slides(block) ? window : undefined);
  const schema = z.array(z.enum(['full_attention', 'sliding_attention'])).length(config.count('num_hidden_layers'));
  const types = config.read('layer_types', schema, 'full_attention or sliding_attention for each block');
  return (block) => (types[block] === 'sliding_attention' ? window : undefined);
}

/** Llama's forward pass, on which most families vary. `rotary` comes from `rotaryConfig`. */
export function describeLlama(config: Config, windowOf?: WindowOf, rotary?: Config): Omit<Spec, 'norm'> {
  const sizes = readSizes(config, 'rms');
  const settings = rotary ?? rotaryConfig(config);
  if (!rotary) settings.require({ partial_rotary_factor: 1 });
  const rotaryFor = readRotary(settings, sizes.headSize);
  const attentionBiases: Part[] = config.flag('attention_bias') ? ['q', 'k', 'v', 'o'] : [];
  const feedForwardBiases: Part[] = config.flag('mlp_bias') ? ['gate', 'up', 'down'] : [];
  return {
    ...sizes,
    input: readTokens(config),
    causal: true,
    biased: [...attentionBiases, ...feedForwardBiases],
    attention: (block, length) => ({
      scale: sizes.headSize ** -0.5,
      window: windowOf?.(block),
      rotary: rotaryFor(length),
    }),
  };
}

export const llama: Family = {
  modelTypes: ['llama'],
  prefixes: ['model.'],
  norm: 'rms',
  modules: {
    embedding: 'embed_tokens',
    attentionNorm: 'layers.#.input_layernorm',
    q: 'layers.#.self_attn.q_proj',
    k: 'layers.#.self_attn.k_proj',
    v: 'layers.#.self_attn.v_proj',
    o: 'layers.#.self_attn.o_proj',
    feedForwardNorm: 'layers.#.post_attention_layernorm',
    gate: 'layers.#.mlp.gate_proj',
    up: 'layers.#.mlp.up_proj',
    down: 'layers.#.mlp.down_proj',
    finalNorm: 'norm',
    head: 'lm_head',
  },
  defaults: { hidden_act: 'silu', rms_norm_eps: 1e-6, max_position_embeddings: 2048, vocab_size: 32_000 },
  gguf: { architecture: 'llama', layout: { interleavedRotary: true } },
  describe: (config) => describeLlama(config),
};
