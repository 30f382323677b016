import type { Spec } from '../transformer/spec';
import type { Config } from './config';
import type { Family } from './family';
import { describeLlama, llama, readWindows } from './llama';

function describeQwen(config: Config): Omit<Spec, 'norm'> {
  if (!config.flag('use_sliding_window')) return describeLlama(config);
  const firstSliding = config.number('max_window_layers', 28);
  return describeLlama(
    config,
    readWindows(config, (block) => block >= firstSliding),
  );
}

export const qwen2: Family = {
  ...llama,
  modelTypes: ['qwen2'],
  defaults: { ...llama.defaults, vocab_size: 151_936, max_position_embeddings: 32_768, sliding_window: 4096 },
  gguf: { architecture: 'qwen2' },
  describe: (config) => ({ ...describeQwen(config), biased: ['q', 'k', 'v'] }),
};

export const qwen3: Family = {
  ...qwen2,
  modelTypes: ['qwen3'],
  modules: { ...llama.modules, qNorm: 'layers.#.self_attn.q_norm', kNorm: 'layers.#.self_attn.k_norm' },
  defaults: { ...qwen2.defaults, head_dim: 128 },
  gguf: { architecture: 'qwen3' },
  describe: describeQwen,
};
