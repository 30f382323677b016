import { type Family, readSizes, readTokens } from './family';

export const bert: Family = {
  modelTypes: ['bert'],
  prefixes: ['bert.'],
  norm: 'layer',
  modules: {
    embedding: 'embeddings.word_embeddings',
    positions: 'embeddings.position_embeddings',
    tokenTypes: 'embeddings.token_type_embeddings',
    embeddingNorm: 'embeddings.LayerNorm',
    q: 'encoder.layer.#.attention.self.query',
    k: 'encoder.layer.#.attention.self.key',
    v: 'encoder.layer.#.attention.self.value',
    o: 'encoder.layer.#.attention.output.dense',
    attentionNorm: 'encoder.layer.#.attention.output.LayerNorm',
    up: 'encoder.layer.#.intermediate.dense',
    down: 'encoder.layer.#.output.dense',
    feedForwardNorm: 'encoder.layer.#.output.LayerNorm',
    pooler: 'pooler.dense',
    head: 'classifier',
  },
  defaults: { vocab_size: 30_522, max_position_embeddings: 512, hidden_act: 'gelu', layer_norm_eps: 1e-12 },
  gguf: {
    architecture: 'bert',
    modules: {
      attentionNorm: 'blk.#.attn_output_norm',
      feedForwardNorm: 'blk.#.layer_output_norm',
      head: 'cls.output',
    },
  },
  describe(config) {
    config.require({ position_embedding_type: 'absolute', is_decoder: false, add_cross_attention: false });
    return {
      ...readSizes(config, 'layer'),
      input: readTokens(config),
      causal: false,
      biased: ['q', 'k', 'v', 'o', 'up', 'down', 'pooler', 'head'],
      normAfterSum: true,
    };
  },
};
