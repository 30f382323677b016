// The quality of a whole model: perplexity, accuracy, or distance from the dense output.
import { InputError } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import { TOKEN_INPUT } from '../base/tensor';
import type { Samples } from '../data/samples';
import { logSumExp } from '../linalg/logits';
import type { Matrix } from '../linalg/matrix';
import type { Model } from '../models/model';
import type { DataSource } from '../protocol/recipe';
import type { Evaluation, Quality } from '../protocol/reports';
import { type Cache, keyOf } from './cache';
import { divergenceOf } from './divergence';
import { fingerprintOf } from './open-models';
import { samplesFor } from './samples';
import { Stream } from './stream';
import type { Handles } from './weights';

/** How much goes through the model at once. Each such run reads the weights anew. */
const TOKENS_PER_RUN = 16_384;
const IMAGES_PER_RUN = 256;

export interface Subject {
  readonly model: Model;
  readonly results: Handles;
}

async function* outputOf(
  { model, results }: Subject,
  cache: Cache,
  samples: Samples,
  monitor: Monitor,
): AsyncGenerator<Matrix> {
  const { count, length } = samples;
  const size = length ? Math.ceil(TOKENS_PER_RUN / length) : IMAGES_PER_RUN;
  for (let start = 0; start < count; start += size) {
    const end = Math.min(start + size, count);
    yield* new Stream(model, cache, samples, start, end).output(results, partOf(monitor, start / count, end / count));
  }
}

/** Averages the L − 1 next-token losses of each window. */
export async function perplexityOf(logits: AsyncIterable<Matrix>, samples: Samples): Promise<Quality> {
  const { count: windows, length = 0 } = samples;
  const ids = samples.batch(0, windows)[TOKEN_INPUT].data;
  let loss = 0;
  let position = 0;
  for await (const slice of logits) {
    for (const [row, partition] of logSumExp(slice).entries()) {
      if (++position % length !== 0) loss += partition - slice.data[row * slice.cols + Number(ids[position])];
    }
  }
  if (Number.isNaN(loss)) throw new InputError("The model's output holds NaN, so it has no perplexity.");
  const tokens = windows * (length - 1);
  return { perplexity: Math.exp(loss / tokens), tokens, length, windows };
}

async function accuracyOf(logits: AsyncIterable<Matrix>, labels: Int32Array): Promise<Quality> {
  let correct = 0;
  let samples = 0;
  for await (const { rows, cols, data } of logits) {
    for (let row = 0; row < rows; row++) {
      const scores = data.subarray(row * cols, (row + 1) * cols);
      const best = scores.reduce((top, score, index) => (score > scores[top] ? index : top), 0);
      if (best === labels[samples++]) correct++;
    }
  }
  if (samples !== labels.length)
    throw new InputError('The model does not give one row of class scores for each sample.');
  return { accuracy: correct / samples, samples };
}

export async function evaluate(
  cache: Cache,
  dense: Subject,
  compressed: Subject | undefined,
  data: DataSource,
  monitor: Monitor,
): Promise<Omit<Evaluation, 'warnings'>> {
  async function qualityOf(subject: Subject, part: Monitor): Promise<Quality> {
    const samples = await samplesFor(subject.model, data, 'evaluation');
    for (const warning of samples.warnings) monitor.warn(warning);
    const { task } = subject.model.network();
    const output = outputOf(subject, cache, samples, part);
    if (task === 'language') return perplexityOf(output, samples);
    if (task === 'classifier' && samples.labels) return accuracyOf(output, samples.labels);
    if (subject === dense) return { distance: 0, samples: samples.count };
    const denseOutput = outputOf(dense, cache, samples, partOf(part, 0, 0));
    return { distance: await divergenceOf('distance', output, denseOutput), samples: samples.count };
  }

  if (!compressed) return { dense: await qualityOf(dense, partOf(monitor, 0, 1, 'Evaluating')) };
  // The dense figure is asked for again after every step.
  const { fingerprint } = await samplesFor(dense.model, data, 'evaluation');
  const key = keyOf('quality', fingerprintOf(dense.model), fingerprint);
  const known = cache.get<Quality>(key);
  const denseQuality = known ?? (await qualityOf(dense, partOf(monitor, 0, 0.5, 'Evaluating the dense model')));
  if (!known && !('accuracy' in denseQuality)) cache.put(key, denseQuality);
  return {
    dense: denseQuality,
    compressed: await qualityOf(compressed, partOf(monitor, known ? 0 : 0.5, 1, 'Evaluating the compressed model')),
  };
}
