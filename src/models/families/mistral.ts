import type { Family } from './family';
import { describeLlama, llama } from './llama';

/** In GGUF it is a Llama, with no window. */
export const mistral: Family = {
  ...llama,
  modelTypes: ['mistral'],
  defaults: { ...llama.defaults, num_key_value_heads: 8, max_position_embeddings: 131_072, sliding_window: 4096 },
  describe(config) {
    if (config.has('layer_types')) config.refuse('layer_types');
    const window = config.optionalCount('sliding_window');
    return describeLlama(config, () => window);
  },
};
