// More text to learn from, written by the dense model itself.
import { InputError } from '../../base/errors';
import { memoized } from '../../base/memoized';
import { type Monitor, partOf } from '../../base/monitor';
import { Random } from '../../base/random';
import { TOKEN_INPUT } from '../../base/tensor';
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
const AT_ONCE = { tokens: 32_768, keyBytes: 1e9 };

export interface SampledData extends TrainingData {
  /** Call it before any batch is read. */
  write?(monitor: Monitor): Promise<void>;
}

async function writeWindows(
  { model, cache }: Workspace,
  { samples, training }: TrainingData,
  windows: Int32Array,
  seed: number,
  monitor: Monitor,
): Promise<void> {
  const length = samples.length as number;
  const [count, prompt] = [windows.length / length, Math.min(PROMPT_TOKENS, length - 1)];
  const random = new Random(seed);
  const below = (limit: number): number => Math.floor(random.uniform() * limit);
  for (let window = 0; window < count; window++) {
    const [sample, start] = [training[below(training.length)], below(length - prompt)];
    const { data } = samples.batch(sample, sample + 1)[TOKEN_INPUT];
    for (let at = 0; at < prompt; at++) windows[window * length + at] = Number(data[start + at]);
  }
  const network = model.network() as Required<Network>;
  const next = network.decoder(count, length, memoized(weightsOf(model, cache, DENSE)));
  for (let position = 0; position < length - 1; position++) {
    monitor.progress(position / length, 'Sampling text');
    const latest = Int32Array.from({ length: count }, (_, window) => windows[window * length + position]);
    let window = 0;
    for await (const logits of next(latest)) {
      for (let row = 0; row < logits.rows && position + 1 >= prompt; row++)
        windows[window++ * length + position + 1] = chooseToken(rowsOf(logits, row, row + 1), 1, random);
    }
  }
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
  const atOnce = Math.ceil(Math.min(AT_ONCE.tokens, AT_ONCE.keyBytes / (8 * keyWidth)) / length);
  const fingerprint = keyOf('sampled', fingerprintOf(model), real.fingerprint, data.training, count, seed);
  let tokens = new Int32Array();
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
    async write(monitor) {
      tokens = new Int32Array(count * length);
      const size = Math.ceil(count / Math.ceil(count / atOnce));
      for (let first = 0; first < count; first += size) {
        const [key, end] = [keyOf(fingerprint, first), Math.min(first + size, count)];
        const [part, known] = [tokens.subarray(first * length, end * length), cache.get<Int32Array>(key)];
        if (known) part.set(known);
        else {
          await writeWindows(workspace, data, part, seedFor(~seed, first), partOf(monitor, first / count, end / count));
          cache.put(key, part.slice());
        }
      }
    },
  };
}
