// A GGUF model as Transformers wants it: config.json, the tokenizer's files, and its tensors' names and layouts.
import { InputError } from '../../../base/errors';
import { tokenizerFromGguf } from '../../../data/tokenizers/gguf';
import type { Checkpoint } from '../../../formats/checkpoint';
import { CONFIG_FILE } from '../../../formats/model-folder';
import { jsonFile, type OutputFile, textFile } from '../../../formats/output';
import type { Config, Values } from '../../../models/families/config';
import { hubConfig } from '../../../models/families/family';
import { ggufConfig } from '../../../models/families/gguf-config';
import type { Model } from '../../../models/model';
import type { Placement } from '../placement';
import { type Bound, CLASSES, checkSameNetwork, placementsIn, remembered } from './families';
import { SPECIAL_TOKENS } from './tokenizer-keys';

/** A model as a Hugging Face folder holds it. */
export interface Hub {
  readonly placements: readonly Placement[];
  readonly config: Checkpoint['config'];
  /** Every file but the weights and their index. */
  readonly companions: ReadonlyMap<string, OutputFile>;
  /** The type of every weight; without it, each keeps its own. */
  readonly dtype?: string;
  readonly warnings: readonly string[];
}

export const TORCH_TYPES = new Map([
  ['F64', 'float64'],
  ['F32', 'float32'],
  ['F16', 'float16'],
  ['BF16', 'bfloat16'],
]);

/** GGUF keeps only the outcome of Llama 3's scaling. These are the settings that all its releases use. */
const LLAMA3 = { rope_type: 'llama3', low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: 8192 };

/** The shortest decimal that is the same float32, so that 1e-5 is not written 0.000009999999747. */
function tidy(value: unknown): unknown {
  if (typeof value !== 'number' || Number.isInteger(value)) return value;
  return (
    [6, 7, 8, 9].map((digits) => Number(value.toPrecision(digits))).find((short) => Math.fround(short) === value) ??
    value
  );
}

function scalingOf(config: Config): Values | null {
  const { rotary_divisors: divisors, ...scaling } = config.section('rope_scaling');
  if (Array.isArray(divisors)) return { ...LLAMA3, factor: Math.max(...divisors) };
  if (scaling.rope_type === 'default' || scaling.factor === 1) return null;
  if (scaling.rope_type !== 'yarn') return scaling;
  return { ...scaling, original_max_position_embeddings: config.values.original_max_position_embeddings };
}

function specialIds(metadata: Values, vocabulary: number): [role: string, id: number][] {
  return Object.entries(SPECIAL_TOKENS)
    .map(([role, name]): [string, number] => [role, Number(metadata[`tokenizer.ggml.${name}_token_id`])])
    .filter(([, id]) => id >= 0 && id < vocabulary);
}

function configOf({ checkpoint, tensors }: Model, { family, transformer }: Bound, dtype: string): Values {
  const config = ggufConfig(family, checkpoint);
  const { rotary_size: _, rope_scaling: __, ...shared } = config.values;
  const { rotary } = transformer.attention(0, 1);
  const rotated = rotary && (2 * rotary.frequencies.length) / transformer.headSize;
  const ids = specialIds(checkpoint.config, config.count('vocab_size')).filter(([role]) => role !== 'unk');
  const values = {
    architectures: [CLASSES.get(family.modelTypes[0])],
    model_type: family.modelTypes[0],
    ...shared,
    ...(rotary && { rope_scaling: scalingOf(config) }),
    ...((rotated !== 1 || config.has('partial_rotary_factor')) && { partial_rotary_factor: rotated }),
    ...(family.norm === 'rms' && {
      attention_bias: transformer.biased.includes('o'),
      mlp_bias: transformer.biased.includes('up'),
    }),
    tie_word_embeddings: !tensors.some(({ role }) => role === 'head'),
    // Transformers' default ids may lie outside this vocabulary.
    ...{ bos_token_id: null, eos_token_id: null, pad_token_id: null },
    ...Object.fromEntries(ids.map(([role, id]) => [`${role}_token_id`, id])),
    torch_dtype: TORCH_TYPES.get(dtype),
  };
  return Object.fromEntries(Object.entries(values).map(([key, value]) => [family.aliases?.[key] ?? key, tidy(value)]));
}

/** Transformers wants these settings written as floats, even where they are whole. */
function configFile(config: Values): OutputFile {
  const whole = /(?<=(?:softcapping|theta|base|freq|factor|pct)": \d+)(?=,?\n)/g;
  return textFile(`${JSON.stringify(config, null, 2).replace(whole, '.0')}\n`);
}

function tokenizerFiles(metadata: Values): { files: [string, OutputFile][]; warnings: readonly string[] } {
  try {
    const { json, warnings } = tokenizerFromGguf(metadata);
    const tokens = metadata['tokenizer.ggml.tokens'] as readonly string[];
    const settings = {
      tokenizer_class: 'PreTrainedTokenizerFast',
      ...Object.fromEntries(specialIds(metadata, tokens.length).map(([role, id]) => [`${role}_token`, tokens[id]])),
      chat_template: metadata['tokenizer.chat_template'],
    };
    return {
      files: [
        ['tokenizer.json', textFile(JSON.stringify(json))],
        ['tokenizer_config.json', jsonFile(settings)],
      ],
      warnings,
    };
  } catch (error) {
    if (error instanceof InputError) return { files: [], warnings: [`The folder has no tokenizer. ${error.message}`] };
    throw error;
  }
}

/** Quantized layers become BF16, in which such models are published. */
function typeOf({ tensors }: Model): string {
  const types = new Set(tensors.filter((tensor) => tensor.compressible).map((tensor) => tensor.dtype));
  return [...types].every((type) => TORCH_TYPES.has(type)) ? (types.size === 1 ? [...types][0] : 'F32') : 'BF16';
}

export const toHub = remembered((model, bound): Hub => {
  const { family, transformer } = bound;
  const dtype = typeOf(model);
  const config = configOf(model, bound, dtype);
  checkSameNetwork(transformer, family.describe(hubConfig(family, config)), CONFIG_FILE, true);
  const { files, warnings } = tokenizerFiles(model.checkpoint.config);
  const companions = new Map([[CONFIG_FILE, configFile(config)], ...files]);
  return { placements: placementsIn('hub', model, bound), config, companions, dtype, warnings };
});
