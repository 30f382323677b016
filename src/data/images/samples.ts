import type { Checkpoint } from '../../formats/checkpoint';
import { CALIBRATION_SAMPLES, convert, type ModelInput } from '../feed';
import { folderOf } from '../files';
import type { SampleRequest, Samples } from '../samples';
import { counted, fingerprint, select } from '../selection';
import type { Pixels } from './pixels';
import { fitImage, type Preprocessing, planPreprocessing } from './preprocessing';

/** Images that are decoded only when they are needed. */
export interface ImageSet {
  readonly path: string;
  readonly count: number;
  readonly labels?: ArrayLike<number>;
  readonly warnings: readonly string[];
  /** The shape of what `stored` gives, where those bytes do not tell it. */
  readonly shape?: readonly number[];
  stored(index: number): Uint8Array;
  pixels(index: number): Pixels;
}

/** Decoding is slow and a set is fed more than once, so this much of it is kept. */
const KEPT_BYTES = 256 * 2 ** 20;

function normalizeInto(target: Float32Array, pixels: Uint8Array, plan: Preprocessing): void {
  const { channels, channelsLast, scale, shift } = plan;
  const area = pixels.length / channels;
  for (let channel = 0; channel < channels; channel++) {
    const [start, step] = channelsLast ? [channel, channels] : [channel * area, 1];
    for (let at = 0; at < area; at++)
      target[start + at * step] = pixels[at * channels + channel] * scale[channel] + shift[channel];
  }
}

function sampleShape({ dims }: ModelInput, { size, channels, channelsLast }: Preprocessing): readonly number[] {
  if (dims.length === 2) return [size[0] * size[1]];
  if (dims.length === 3) return size;
  return channelsLast ? [...size, channels] : [channels, ...size];
}

export function imageSamples(
  checkpoint: Checkpoint,
  input: ModelInput,
  images: ImageSet,
  request: SampleRequest,
): Samples {
  const first = images.pixels(0);
  const plan = planPreprocessing(folderOf(checkpoint), input, request, [first.height, first.width]);
  const supply = `${images.path} has ${counted(images.count, 'image')}`;
  const { indices, warnings } = select(images.count, request, CALIBRATION_SAMPLES, supply);
  const values = plan.size[0] * plan.size[1] * plan.channels;
  const kept = new Map<number, Uint8Array>();
  const fitted = (index: number): Uint8Array => {
    const pixels = kept.get(index) ?? fitImage(images.pixels(index), plan).data;
    if (kept.size * values < KEPT_BYTES) kept.set(index, pixels);
    return pixels;
  };
  function* contents(): Generator<Uint8Array> {
    for (const index of indices) yield images.stored(index);
  }
  const { labels } = images;
  return {
    count: indices.length,
    labels: labels && Int32Array.from(indices, (index) => labels[index]),
    fingerprint: fingerprint([input, { ...plan, warnings: [] }, images.shape], contents()),
    warnings: [...images.warnings, ...plan.warnings, ...warnings],
    batch(start, end) {
      const chosen = indices.slice(start, end);
      const data = new Float32Array(chosen.length * values);
      for (const [row, index] of chosen.entries()) normalizeInto(data.subarray(row * values), fitted(index), plan);
      const dims = [chosen.length, ...sampleShape(input, plan)];
      return { [input.name]: convert({ type: 'float32', dims, data }, input.type) };
    },
  };
}
