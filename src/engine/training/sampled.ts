// More text to learn from, written by the dense model itself.

import { InputError } from '../../base/errors';
import { memoized } from '../../base/memoized';
import { collectBefore } from '../../base/memory';
import { type Monitor, partOf } from '../../base/monitor';
import { Random } from '../../base/random';
import { type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import { rowsOf } from '../../linalg/matrix';
import { seedFor } from '../../methods/training/loop';
import type { Network } from '../../models/network';
import { keyOf } from '../cache';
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

/** What the windows take. */
export interface SamplingSize {
  /** The peak while they are written. */
  readonly writingBytes: number;
  /** What stays afterwards; 0 if the states are not kept. */
  readonly stateBytes: number;
}

export interface SampledData extends TrainingData {
  readonly sampling?: SamplingSize;
  /** Call it before any batch is read. */
  write?(monitor: Monitor): Promise<void>;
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

/** `data` with `count` more windows to train on. */
export function withSampledText(workspace: Workspace, data: TrainingData, count: number, seed: number): SampledData {
  if (count === 0) return data;
  const { model, cache } = workspace;
  const { samples: real } = data;
  const { length } = real;
  if (!length || !model.network().decoder) {
    throw new InputError('sampledWindows needs a language model of a known architecture, which this is not.');
  }
  const keyWidth = model.tensors.reduce((sum, { role, rows }) => sum + (['k', 'qkv'].includes(role) ? rows : 0), 0);
  const atOnce = Math.max(1, Math.floor(Math.min(AT_ONCE.tokens, AT_ONCE.keyBytes / (8 * keyWidth)) / length));
  const size = Math.ceil(count / Math.ceil(count / atOnce));
  const stateBytes = 4 * count * length * (model.tensors.find(({ role }) => role === 'o')?.rows ?? Infinity);
  const keepsStates = stateBytes <= MOST_STATE_BYTES;
  const sampling = { writingBytes: 8 * keyWidth * size * length, stateBytes: keepsStates ? stateBytes : 0 };
  const fingerprint = keyOf('sampled', fingerprintOf(model), real.fingerprint, data.training, count, seed);
  let tokens = new Int32Array();
  let states: Tensors[] = [];
  const windowAt = (sample: number): ArrayLike<number | bigint> =>
    sample < real.count
      ? real.batch(sample, sample + 1)[TOKEN_INPUT].data
      : tokens.subarray((sample - real.count) * length, (sample - real.count + 1) * length);
  return {
    ...data,
    training: [...data.training, ...Array.from({ length: count }, (_, window) => real.count + window)],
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
    sampling,
    denseState: (sample) => states[sample - real.count],
    async write(monitor) {
      [tokens, states] = [new Int32Array(count * length), []];
      for (let first = 0; first < count; first += size) {
        const [key, end] = [keyOf(fingerprint, first), Math.min(first + size, count)];
        let written = cache.get<Written>(key);
        if (!written) {
          collectBefore(sampling.writingBytes);
          const asked = { count: end - first, seed: seedFor(~seed, first), keepsStates };
          written = await writeWindows(workspace, data, asked, partOf(monitor, first / count, end / count));
          cache.put(key, written);
        }
        tokens.set(written.tokens, first * length);
        states = states.concat(written.states);
      }
      collectBefore(sampling.writingBytes);
    },
  };
}
