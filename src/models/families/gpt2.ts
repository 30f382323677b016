import { type Family, readSizes, readTokens } from './family';

export const gpt2: Family = {
  modelTypes: ['gpt2'],
  prefixes: ['transformer.'],
  norm: 'layer',
  transposed: true,
  modules: {
    embedding: 'wte',
    positions: 'wpe',
    attentionNorm: 'h.#.ln_1',
    qkv: 'h.#.attn.c_attn',
    o: 'h.#.attn.c_proj',
    feedForwardNorm: 'h.#.ln_2',
    up: 'h.#.mlp.c_fc',
    down: 'h.#.mlp.c_proj',
    finalNorm: 'ln_f',
    head: 'lm_head',
  },
  buffers: ['h.#.attn.bias'],
  aliases: {
    hidden_size: 'n_embd',
    intermediate_size: 'n_inner',
    num_hidden_layers: 'n_layer',
    num_attention_heads: 'n_head',
    max_position_embeddings: 'n_positions',
    hidden_act: 'activation_function',
    layer_norm_eps: 'layer_norm_epsilon',
  },
  defaults: {
    vocab_size: 50_257,
    max_position_embeddings: 1024,
    hidden_act: 'gelu_new',
    layer_norm_eps: 1e-5,
    tie_word_embeddings: true,
  },
  gguf: { architecture: 'gpt2' },
  describe(config) {
    config.require({ add_cross_attention: false });
    const sizes = readSizes(config, 'layer');
    const scale = config.flag('scale_attn_weights', true) ? sizes.headSize ** -0.5 : 1;
    const byDepth = config.flag('scale_attn_by_inverse_layer_idx');
    return {
      ...sizes,
      input: readTokens(config),
      causal: true,
      biased: ['qkv', 'o', 'up', 'down'],
      attention: (block) => ({ scale: byDepth ? scale / (block + 1) : scale }),
    };
  },
};
