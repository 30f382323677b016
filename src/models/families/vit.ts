import * as z from 'zod';
import type { Part } from '../transformer/spec';
import type { Config } from './config';
import { type Family, readSizes } from './family';

const SIDE = z.int().positive();

function readSides(config: Config, key: string): [number, number] {
  const sides = config.read(key, z.union([SIDE, z.tuple([SIDE, SIDE])]), 'a size, or a height and a width');
  return typeof sides === 'number' ? [sides, sides] : sides;
}

/** The second spellings are those of Transformers 5's own modules. */
export const vit: Family = {
  modelTypes: ['vit'],
  prefixes: ['vit.'],
  norm: 'layer',
  modules: {
    patches: 'embeddings.patch_embeddings.projection',
    classToken: 'embeddings.cls_token',
    positions: 'embeddings.position_embeddings',
    attentionNorm: ['encoder.layer.#.layernorm_before', 'layers.#.layernorm_before'],
    q: ['encoder.layer.#.attention.attention.query', 'layers.#.attention.q_proj'],
    k: ['encoder.layer.#.attention.attention.key', 'layers.#.attention.k_proj'],
    v: ['encoder.layer.#.attention.attention.value', 'layers.#.attention.v_proj'],
    o: ['encoder.layer.#.attention.output.dense', 'layers.#.attention.o_proj'],
    feedForwardNorm: ['encoder.layer.#.layernorm_after', 'layers.#.layernorm_after'],
    up: ['encoder.layer.#.intermediate.dense', 'layers.#.mlp.fc1'],
    down: ['encoder.layer.#.output.dense', 'layers.#.mlp.fc2'],
    finalNorm: 'layernorm',
    head: 'classifier',
  },
  defaults: { hidden_act: 'gelu', layer_norm_eps: 1e-12, image_size: 224, patch_size: 16, num_channels: 3 },
  describe(config) {
    const attentionBiases: Part[] = config.flag('qkv_bias', true) ? ['q', 'k', 'v'] : [];
    return {
      ...readSizes(config, 'layer'),
      input: {
        channels: config.count('num_channels'),
        size: readSides(config, 'image_size'),
        patch: readSides(config, 'patch_size'),
      },
      causal: false,
      biased: [...attentionBiases, 'patches', 'o', 'up', 'down', 'head'],
    };
  },
};
