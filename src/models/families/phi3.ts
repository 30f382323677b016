import type { Family } from './family';
import { describeLlama, llama } from './llama';
import { rotaryConfig } from './rotary';

const { q: _q, k: _k, v: _v, gate: _gate, up: _up, ...unfused } = llama.modules;

export const phi3: Family = {
  ...llama,
  modelTypes: ['phi3'],
  modules: { ...unfused, qkv: 'layers.#.self_attn.qkv_proj', gateUp: 'layers.#.mlp.gate_up_proj' },
  defaults: {
    ...llama.defaults,
    vocab_size: 32_064,
    rms_norm_eps: 1e-5,
    max_position_embeddings: 4096,
    original_max_position_embeddings: 4096,
  },
  gguf: { architecture: 'phi3', keys: { sliding_window: 'attention.sliding_window' } },
  describe(config) {
    const window = config.optionalCount('sliding_window');
    const rotary = rotaryConfig(config);
    // Early releases called LongRoPE by these names.
    const renamed = ['su', 'yarn'].includes(rotary.values.rope_type as string);
    return describeLlama(config, () => window, renamed ? rotary.with({ rope_type: 'longrope' }) : rotary);
  },
};
