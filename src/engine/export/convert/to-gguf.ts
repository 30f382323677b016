// A Hugging Face model as llama.cpp wants it: its keys, its tensors' names and layouts, and its rotary factors.
import { basename } from 'node:path';
import { InputError } from '../../../base/errors';
import type { Checkpoint } from '../../../formats/checkpoint';
import type { GgufKey } from '../../../formats/gguf/values';
import { ggufKey } from '../../../formats/gguf/write';
import type { TensorEntry } from '../../../formats/output';
import { someOf } from '../../../formats/stored';
import { bindTransformer } from '../../../models/families/bind';
import type { Config } from '../../../models/families/config';
import { hubConfig } from '../../../models/families/family';
import { ggufKeys } from '../../../models/families/gguf-config';
import { Names } from '../../../models/families/names';
import { rotaryConfig } from '../../../models/families/rotary';
import type { Model } from '../../../models/model';
import type { Placement } from '../placement';
import { type Bound, checkSameNetwork, contextOf, placementsIn, remembered } from './families';
import { tokenizerKeys } from './tokenizer-keys';

export interface GgufModel {
  readonly keys: readonly GgufKey[];
  readonly placements: readonly Placement[];
  /** Tensors that only GGUF stores. */
  readonly extras: readonly TensorEntry[];
  readonly warnings: readonly string[];
}

/** The settings that llama.cpp reads as float32; other numbers are uint32. */
const FLOAT_SETTING = /epsilon|freq_base|softcapping|factor$/;

function settingKey(name: string, value: number | boolean | string): GgufKey {
  if (typeof value === 'string') return ggufKey(name, 'string', value);
  if (typeof value === 'boolean') return ggufKey(name, 'bool', value);
  return ggufKey(name, FLOAT_SETTING.test(name) ? 'f32' : 'u32', value);
}

function windowsOf({ transformer }: Bound): (number | undefined)[] {
  return Array.from({ length: transformer.blocks }, (_, block) => transformer.attention(block, 1).window);
}

/** Gemma 3 has rotary settings for each kind of attention; others have one set. */
function byAttentionKind(config: Config): Config {
  return config.with(config.section('rope_parameters'));
}

function fullRotary(config: Config): Config {
  const byKind = byAttentionKind(config);
  if (!byKind.has('full_attention')) return rotaryConfig(config);
  return rotaryConfig(config, { ...byKind.section('full_attention'), ...config.section('rope_scaling') });
}

/** The values of `ggufKeys`, under their names in config.json. */
function settingsOf(bound: Bound, config: Config): Record<string, number | boolean | undefined> {
  const { transformer: spec } = bound;
  const { rotary } = spec.attention(0, 1);
  const full = fullRotary(config);
  const windows = windowsOf(bound);
  const sliding = byAttentionKind(config).section('sliding_attention');
  return {
    num_hidden_layers: spec.blocks,
    hidden_size: spec.width,
    intermediate_size: spec.feedForward,
    num_attention_heads: spec.heads,
    num_key_value_heads: spec.keyValueHeads,
    head_dim: spec.headSize,
    max_position_embeddings: contextOf(spec),
    rms_norm_eps: spec.epsilon,
    layer_norm_eps: spec.epsilon,
    rope_theta: rotary && full.positive('rope_theta', 10_000),
    rotary_size: rotary && 2 * rotary.frequencies.length,
    sliding_window: windows.find(Boolean) ?? 0,
    sliding_window_pattern: windows.indexOf(undefined) + 1 || spec.blocks + 1,
    rope_local_base_freq: Number(sliding.rope_theta ?? config.positive('rope_local_base_freq', 10_000)),
    final_logit_softcapping: spec.logitCap || undefined,
    use_parallel_residual: spec.parallel,
  };
}

interface Scaling {
  /** Under `rope.scaling.`. */
  readonly keys: Record<string, number | string>;
  readonly tensors: Record<string, Float32Array>;
}

/** The rotary scaling, in the ways that llama.cpp applies to this architecture. */
function scalingOf({ family, transformer }: Bound, config: Config): Scaling {
  const { rotary } = transformer.attention(0, 1);
  const type = rotary && config.values.rope_type;
  const context = contextOf(transformer);
  const original = config.count('original_max_position_embeddings', context);
  const factor = (): number => config.positive('factor', context / original);
  const divisors = (length: number): Float32Array => {
    const frequencies = transformer.attention(0, length).rotary?.frequencies ?? [];
    const base = config.positive('rope_theta', 10_000);
    return Float32Array.from(frequencies, (frequency, pair) => base ** (-pair / frequencies.length) / frequency);
  };
  if (family.gguf?.architecture === 'phi3' && config.has('long_factor')) {
    return {
      keys: { original_context_length: original, attn_factor: rotary?.gain ?? 1 },
      tensors: { rope_factors_long: divisors(original + 1), rope_factors_short: divisors(1) },
    };
  }
  if (family.gguf?.architecture === 'llama' && type === 'llama3')
    return { keys: {}, tensors: { rope_freqs: divisors(1) } };
  if (type === 'yarn') return { keys: { type, factor: factor(), original_context_length: original }, tensors: {} };
  return { keys: type === 'linear' ? { type, factor: factor() } : {}, tensors: {} };
}

/** Reads the keys back as if from a file, to find what they fail to say. */
function checkKeys(
  model: Model,
  bound: Bound,
  { keys, placements }: Pick<GgufModel, 'keys' | 'placements'>,
  factors: Scaling['tensors'],
): void {
  const { family, transformer } = bound;
  const extras = Object.entries(factors).map(([name, values]) => ({ name: `${name}.weight`, shape: [values.length] }));
  const written: Checkpoint = {
    ...model.checkpoint,
    format: 'gguf',
    config: Object.fromEntries(keys.map(({ name, value }) => [name, value])),
    tensors: [...placements, ...extras].map(({ name, shape }) => ({
      name,
      shape,
      dtype: 'F32',
      bytes: 0,
      decodable: true,
      real: true,
    })),
    readFloats: (name) => factors[name.replace(/\.weight$/, '')],
  };
  const read = bindTransformer(family, new Names(family, 'gguf'), written);
  if (family.norm === 'layer' && !transformer.biased.includes('qkv'))
    throw new InputError('llama.cpp needs biases in its attention.');
  // llama.cpp computes GPT-NeoX's exact GELU by the tanh approximation, as it does for every model.
  const activation = read.activation === 'gelu' && transformer.activation === 'geluTanh' ? 'geluTanh' : read.activation;
  checkSameNetwork(transformer, { ...read, activation }, 'GGUF', keepsWindows(bound));
}

function keepsWindows({ family }: Bound): boolean {
  return family.gguf?.architecture === 'gemma3';
}

function warningsOf(model: Model, bound: Bound, placements: readonly Placement[]): string[] {
  const placed = new Set(placements.map(({ source }) => source));
  const dropped = model.tensors.filter((tensor) => !placed.has(tensor) && tensor.name.endsWith('.weight'));
  const window = windowsOf(bound).find(Boolean) ?? Infinity;
  const warnings = [];
  if (dropped.length > 0)
    warnings.push(
      `The language model does not use ${someOf(dropped.map(({ name }) => name))}, so the GGUF file leaves that out.`,
    );
  if (!keepsWindows(bound) && window < contextOf(bound.transformer)) {
    warnings.push(
      `llama.cpp ignores this architecture's sliding window, so its output differs after ${window} tokens.`,
    );
  }
  return warnings;
}

export const toGguf = remembered((model, bound): GgufModel => {
  const { family, transformer } = bound;
  const architecture = `${family.gguf?.architecture}`;
  const config = hubConfig(family, model.checkpoint.config);
  const settings = settingsOf(bound, config);
  const scaling = scalingOf(bound, fullRotary(config));
  const vocabulary = config.count('vocab_size');
  const tokenizer = tokenizerKeys(model.checkpoint, vocabulary);
  const named: [string, number | boolean | string | undefined][] = [
    ['general.architecture', architecture],
    ['general.name', basename(model.checkpoint.folder ?? model.checkpoint.path)],
    ...Object.entries(ggufKeys(family)).map(([key, name]): [string, number | boolean | undefined] => [
      name,
      settings[key],
    ]),
    [`${architecture}.attention.value_length`, transformer.headSize],
    [`${architecture}.vocab_size`, vocabulary],
    ...Object.entries(scaling.keys).map(([key, value]): [string, number | string] => [
      `${architecture}.rope.scaling.${key}`,
      value,
    ]),
  ];
  const keys = [
    ...named.flatMap(([name, value]) => (value === undefined ? [] : [settingKey(name, value)])),
    ...tokenizer.keys,
  ];
  const placements = placementsIn('gguf', model, bound);
  checkKeys(model, bound, { keys, placements }, scaling.tensors);
  // llama.cpp ties no head to GPT-NeoX's embedding.
  if (architecture === 'gptneox' && !placements.some(({ name }) => name === 'output.weight')) {
    placements.push(
      ...placements
        .filter(({ name }) => name === 'token_embd.weight')
        .map((embedding) => ({ ...embedding, name: 'output.weight' })),
    );
  }
  return {
    keys,
    placements,
    extras: Object.entries(scaling.tensors).map(([name, values]) => ({
      name: `${name}.weight`,
      dtype: 'F32',
      shape: [values.length],
      data: () => values,
    })),
    warnings: [...warningsOf(model, bound, placements), ...tokenizer.warnings],
  };
});
