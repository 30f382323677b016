// More text to learn from or calibrate on, written by the dense model itself.

import { InputError } from '../../base/errors';
import { memoized } from '../../base/memoized';
import { collectBefore } from '../../base/memory';
import { type Monitor, partOf } from '../../base/monitor';
import { Random } from '../../base/random';
import { range } from '../../base/range';
import { sum } from '../../base/sum';
import { type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import { rowsOf } from '../../linalg/matrix';
import { seedFor } from '../../methods/training/loop';
import type { Network } from '../../models/network';
import { keyOf } from '../cache';
import { trainingFlopsOf } from '../forward-flops';
import { chooseToken } from '../generate';
import { fingerprintOf } from '../open-models';
import { DENSE, weightsOf } from '../weights';
import type { Workspace } from '../workspace';
import type { TrainingData } from './data';

/** Each window begins with this many tokens from some place in the calibration text, which varies the topics. */
const PROMPT_TOKENS = 8;
/** Windows written at once. They share each read of the weights, and their keys and values are all in memory. */
const AT_ONCE = { tokens: 65_536, keyBytes: 2.3e9 };
/** Up to this size, the states from which the text was drawn are kept, and the teacher need not read it again. */
const MOST_STATE_BYTES = 1e9;

/** Windows that are known by their key before they are written. */
export interface Sampling {
  /** The peak while they are written. */
  readonly writingBytes: number;
  /** What stays afterwards; 0 if their states are not kept. */
  readonly stateBytes: number;
  /** Of writing those that the cache lacks. */
  flopsLeft(): number;
  /** Call it before any batch is read. */
  write(monitor: Monitor): Promise<void>;
}

export interface SampledData extends TrainingData {
  readonly sampling?: Sampling;
}

interface Written {
  readonly tokens: Int32Array;
  /** Each window's, as [1, length, width]. Its last token predicts nothing, and stays zero. */
  readonly states: Tensors[];
}

function promptsFrom({ samples, training }: TrainingData, count: number, prompt: number, random: Random): Int32Array {
  const length = samples.length as number;
  const tokens = new Int32Array(count * length);
  const below = (limit: number): number => Math.floor(random.uniform() * limit);
  for (let window = 0; window < count; window++) {
    const [sample, start] = [training[below(training.length)], below(length - prompt)];
    const { data } = samples.batch(sample, sample + 1)[TOKEN_INPUT];
    for (let at = 0; at < prompt; at++) tokens[window * length + at] = Number(data[start + at]);
  }
  return tokens;
}

/** Copies each window's row of a decoder's state into that window's own. */
function keepState(states: Record<string, Tensor>[], latest: Tensors, position: number, length: number): void {
  for (const [name, { dims, data }] of Object.entries(latest)) {
    const width = dims[2];
    for (const [window, own] of states.entries()) {
      own[name] ??= { type: 'float32', dims: [1, length, width], data: new Float32Array(length * width) };
      const row = (data as Float32Array).subarray(window * width, (window + 1) * width);
      (own[name].data as Float32Array).set(row, position * width);
    }
  }
}

async function writeWindows(
  { model, cache }: Workspace,
  data: TrainingData,
  { count, seed, keepsStates }: { count: number; seed: number; keepsStates: boolean },
  monitor: Monitor,
): Promise<Written> {
  const length = data.samples.length as number;
  const [prompt, random] = [Math.min(PROMPT_TOKENS, length - 1), new Random(seed)];
  const tokens = promptsFrom(data, count, prompt, random);
  const states = Array.from({ length: keepsStates ? count : 0 }, () => ({}));
  const [network, weights] = [model.network() as Required<Network>, memoized(weightsOf(model, cache, DENSE))];
  const next = network.decoder(count, length, weights);
  for (let position = 0; position < length - 1; position++) {
    monitor.progress(position / length, 'Sampling text');
    const state = await next(Int32Array.from({ length: count }, (_, window) => tokens[window * length + position]));
    keepState(states, state, position, length);
    if (position + 1 < prompt) continue;
    let window = 0;
    for await (const logits of network.output(state, weights, true)) {
      for (let row = 0; row < logits.rows; row++)
        tokens[window++ * length + position + 1] = chooseToken(rowsOf(logits, row, row + 1), 1, random);
    }
  }
  return { tokens, states };
}

/** `data` with `count` more windows to train on. If the dense model `teaches` on them, its states are worth keeping. */
export function withSampledText(
  workspace: Workspace,
  data: TrainingData,
  { count, seed, teaches }: { count: number; seed: number; teaches: boolean },
): SampledData {
  if (count === 0) return data;
  const { model, cache } = workspace;
  const { samples: real } = data;
  const { length } = real;
  if (!length || !model.network().decoder) {
    throw new InputError('Sampled text needs a language model of a known architecture, which this is not.');
  }
  const keyWidth = sum(model.tensors, ({ role, rows }) => (['k', 'qkv'].includes(role) ? rows : 0));
  const atOnce = Math.max(1, Math.floor(Math.min(AT_ONCE.tokens, AT_ONCE.keyBytes / (8 * keyWidth)) / length));
  const size = Math.ceil(count / Math.ceil(count / atOnce));
  const stateBytes = 4 * count * length * (model.tensors.find(({ role }) => role === 'o')?.rows ?? Infinity);
  const keepsStates = teaches && stateBytes <= MOST_STATE_BYTES;
  const fingerprint = keyOf('sampled', fingerprintOf(model), real.fingerprint, data.training, count, seed);
  const groups = range(Math.ceil(count / size)).map((group) => {
    const [first, end] = [group * size, Math.min((group + 1) * size, count)];
    return { first, end, key: keyOf(fingerprint, first, keepsStates) };
  });
  const writingBytes = 8 * keyWidth * size * length + 4 * sum(model.tensors, ({ rows, cols }) => rows * cols);
  const written: Written[] = [];
  const windowAt = (sample: number): ArrayLike<number | bigint> => {
    if (sample < real.count) return real.batch(sample, sample + 1)[TOKEN_INPUT].data;
    const [group, at] = placeOf(sample);
    return group.tokens.subarray(at * length, (at + 1) * length);
  };
  function placeOf(sample: number): [Written, number] {
    return [written[Math.floor((sample - real.count) / size)], (sample - real.count) % size];
  }
  async function write(monitor: Monitor): Promise<void> {
    for (const { first, end, key } of groups.slice(written.length)) {
      let group = cache.get<Written>(key);
      if (!group) {
        const asked = { count: end - first, seed: seedFor(~seed, first), keepsStates };
        group = await writeWindows(workspace, data, asked, partOf(monitor, first / count, end / count));
        cache.put(key, group);
        collectBefore(writingBytes);
      }
      written.push(group);
    }
  }
  return {
    ...data,
    training: [...data.training, ...range(count).map((window) => real.count + window)],
    samples: {
      ...real,
      count: real.count + count,
      fingerprint,
      batch(start, end) {
        const ids = new BigInt64Array((end - start) * length);
        for (let sample = start; sample < end; sample++)
          ids.set(Array.from(windowAt(sample), BigInt), (sample - start) * length);
        return { [TOKEN_INPUT]: { type: 'int64', dims: [end - start, length], data: ids } };
      },
    },
    denseState(sample) {
      const [group, at] = placeOf(sample);
      return sample < real.count ? undefined : group.states[at];
    },
    sampling: {
      writingBytes,
      stateBytes: keepsStates ? stateBytes : 0,
      flopsLeft: () =>
        trainingFlopsOf(model, length).writing *
        sum(groups, ({ first, end, key }) => (cache.has(key) ? 0 : end - first)),
      write,
    },
  };
}
