// The frequencies of rotary position embedding under each kind of scaling, as Transformers defines them.
import { InputError } from '../../base/errors';
import type { Rotary } from '../transformer/spec';
import type { Config, Values } from './config';

/** Some kinds depend on the window's length. */
export type RotaryFor = (length: number) => Rotary;

type Scaling = (config: Config, base: number, size: number) => RotaryFor;

const ORIGINAL_CONTEXT = 'original_max_position_embeddings';

function frequenciesOf(base: number, size: number): number[] {
  return Array.from({ length: size / 2 }, (_, pair) => base ** ((-2 * pair) / size));
}

function divided(frequencies: readonly number[], divisors: readonly number[]): number[] {
  return frequencies.map((frequency, pair) => frequency / divisors[pair]);
}

/** Slows each frequency by `factor`, but for the share of it that `kept` gives. */
function blended(
  frequencies: readonly number[],
  factor: number,
  kept: (frequency: number, pair: number) => number,
): number[] {
  return frequencies.map((frequency, pair) => {
    const share = Math.min(1, Math.max(0, kept(frequency, pair)));
    return frequency * (share + (1 - share) / factor);
  });
}

function fixed(frequencies: readonly number[], gain = 1): RotaryFor {
  return () => ({ frequencies, gain });
}

/** The context before scaling, and how many times longer it has become. */
function extension(config: Config): { original: number; factor: number } {
  const context = config.count('max_position_embeddings');
  const original = config.count(ORIGINAL_CONTEXT, context);
  return { original, factor: config.positive('factor', context / original) };
}

const linear: Scaling = (config, base, size) =>
  fixed(blended(frequenciesOf(base, size), config.positive('factor'), () => 0));

const dynamic: Scaling = (config, base, size) => {
  const [factor, context] = [config.positive('factor'), config.count('max_position_embeddings')];
  return (length) => {
    const stretch = factor * Math.max(1, length / context) - (factor - 1);
    return { frequencies: frequenciesOf(base * stretch ** (size / (size - 2)), size), gain: 1 };
  };
};

const llama3: Scaling = (config, base, size) => {
  const { original, factor } = extension(config);
  const [low, high] = [config.positive('low_freq_factor'), config.positive('high_freq_factor')];
  const kept = (frequency: number): number => ((original * frequency) / (2 * Math.PI) - low) / (high - low);
  return fixed(blended(frequenciesOf(base, size), factor, kept));
};

/** Peng et al. 2023. */
const yarn: Scaling = (config, base, size) => {
  const { original, factor } = extension(config);
  const pairThatTurns = (times: number): number =>
    (size * Math.log(original / (2 * Math.PI * times))) / (2 * Math.log(base));
  const fast = pairThatTurns(config.number('beta_fast', 0) || 32);
  const slow = pairThatTurns(config.number('beta_slow', 0) || 1);
  const whole = config.flag('truncate', true);
  const first = Math.max(0, whole ? Math.floor(fast) : fast);
  const last = Math.min(size - 1, whole ? Math.ceil(slow) : slow);
  const temperature = (weight: number): number => 1 + 0.1 * weight * Math.log(Math.max(1, factor));
  const [rotated, all] = [config.number('mscale', 0), config.number('mscale_all_dim', 0)];
  const gain = rotated && all ? temperature(rotated) / temperature(all) : temperature(1);
  const kept = (_: number, pair: number): number => 1 - (pair - first) / (last - first || 0.001);
  return fixed(blended(frequenciesOf(base, size), factor, kept), config.positive('attention_factor', gain));
};

/** Ding et al. 2024. */
const longrope: Scaling = (config, base, size) => {
  const { original, factor } = extension(config);
  const gain = config.positive('attention_factor', Math.sqrt(1 + Math.log(Math.max(1, factor)) / Math.log(original)));
  const [short, long] = ['short_factor', 'long_factor'].map((key) =>
    divided(frequenciesOf(base, size), config.positives(key, size / 2)),
  );
  return (length) => ({ frequencies: length > original ? long : short, gain });
};

const SCALINGS: Readonly<Record<string, Scaling>> = {
  default: (_, base, size) => fixed(frequenciesOf(base, size)),
  linear,
  dynamic,
  llama3,
  yarn,
  longrope,
};

/**
 * The rotary settings, in the spelling of Transformers 4 or 5, brought up beside the others. A family whose
 * blocks differ in them passes the `parameters` of one kind of block.
 */
export function rotaryConfig(config: Config, parameters?: Values): Config {
  const own = parameters ?? config.section(config.has('rope_scaling') ? 'rope_scaling' : 'rope_parameters');
  if ('full_attention' in own || 'sliding_attention' in own) config.refuse('rope_parameters');
  const original = config.values[ORIGINAL_CONTEXT] ?? own[ORIGINAL_CONTEXT];
  return config.with({ ...own, rope_type: own.rope_type ?? own.type, [ORIGINAL_CONTEXT]: original });
}

/** `config` comes from `rotaryConfig`. The keys rotary_size and rotary_divisors come from GGUF alone. */
export function readRotary(config: Config, headSize: number): RotaryFor {
  const size = config.count('rotary_size', Math.floor(headSize * config.positive('partial_rotary_factor', 1)));
  if (size % 2 !== 0 || size > headSize) {
    throw new InputError(`it rotates ${size} of a head's ${headSize} dimensions, which cannot be paired.`);
  }
  const scaled = config.choice('rope_type', SCALINGS, 'default')(config, config.positive('rope_theta', 10_000), size);
  if (!config.has('rotary_divisors')) return scaled;
  const divisors = config.positives('rotary_divisors', size / 2);
  return (length) => {
    const { frequencies, gain } = scaled(length);
    return { frequencies: divided(frequencies, divisors), gain };
  };
}
