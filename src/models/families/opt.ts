import type { Part } from '../transformer/spec';
import { type Family, readSizes, readTokens } from './family';

export const opt: Family = {
  modelTypes: ['opt'],
  prefixes: ['model.decoder.', 'decoder.'],
  norm: 'layer',
  modules: {
    embedding: 'embed_tokens',
    projectIn: 'project_in',
    positions: 'embed_positions',
    attentionNorm: 'layers.#.self_attn_layer_norm',
    q: 'layers.#.self_attn.q_proj',
    k: 'layers.#.self_attn.k_proj',
    v: 'layers.#.self_attn.v_proj',
    o: 'layers.#.self_attn.out_proj',
    feedForwardNorm: 'layers.#.final_layer_norm',
    up: 'layers.#.fc1',
    down: 'layers.#.fc2',
    finalNorm: 'final_layer_norm',
    projectOut: 'project_out',
    head: 'lm_head',
  },
  aliases: { intermediate_size: 'ffn_dim', hidden_act: 'activation_function' },
  defaults: {
    vocab_size: 50_272,
    max_position_embeddings: 2048,
    hidden_act: 'relu',
    layer_norm_eps: 1e-5,
    tie_word_embeddings: true,
  },
  describe(config) {
    config.require({ layer_norm_elementwise_affine: true });
    const sizes = readSizes(config, 'layer');
    const embeddingWidth = config.count('word_embed_proj_dim', sizes.width);
    const normAfterSum = !config.flag('do_layer_norm_before', true);
    const omitted: Part[] = embeddingWidth === sizes.width ? ['projectIn', 'projectOut'] : [];
    if (normAfterSum || config.flag('_remove_final_layer_norm')) omitted.push('finalNorm');
    return {
      ...sizes,
      input: readTokens(config),
      causal: true,
      biased: config.flag('enable_bias', true) ? ['q', 'k', 'v', 'o', 'up', 'down'] : [],
      omitted,
      normAfterSum,
      embeddingWidth,
      positionOffset: 2,
    };
  },
};
