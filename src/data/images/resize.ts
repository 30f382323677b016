// Resampling that gives PIL's bytes: a filter widened when shrinking, fixed-point weights, rows and then columns.
import type { Pixels, Size } from './pixels';

export interface Filter {
  /** Zero for the nearest pixel. */
  readonly radius: number;
  weight(distance: number): number;
}

const sinc = (x: number): number => (x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x));

/** By PIL's numbers, which preprocessor_config.json uses: nearest, Lanczos, bilinear, bicubic. */
export const FILTERS: readonly Filter[] = [
  { radius: 0, weight: () => 1 },
  { radius: 3, weight: (x) => (x < 3 ? sinc(x) * sinc(x / 3) : 0) },
  { radius: 1, weight: (x) => Math.max(1 - x, 0) },
  { radius: 2, weight: (x) => (x < 1 ? (1.5 * x - 2.5) * x * x + 1 : x < 2 ? -0.5 * (((x - 5) * x + 8) * x - 4) : 0) },
];

const FRACTION_BITS = 22;

/** The source pixels that make up target pixel `index`. */
function taps(filter: Filter, from: number, to: number, index: number): { first: number; weights: Int32Array } {
  const centre = (index + 0.5) * (from / to);
  if (filter.radius === 0) return { first: Math.floor(centre), weights: Int32Array.of(1 << FRACTION_BITS) };
  const stretch = Math.max(from / to, 1);
  const first = Math.max(Math.trunc(centre - filter.radius * stretch + 0.5), 0);
  const end = Math.min(Math.trunc(centre + filter.radius * stretch + 0.5), from);
  const raw = Array.from({ length: end - first }, (_, k) =>
    filter.weight(Math.abs(first + k + 0.5 - centre) / stretch),
  );
  const total = raw.reduce((sum, weight) => sum + weight, 0);
  return { first, weights: Int32Array.from(raw, (weight) => Math.round((weight / total) * (1 << FRACTION_BITS))) };
}

/** Resamples the middle axis of [outer, from, inner] to `to` entries. */
function resampleAxis(source: Uint8Array, from: number, to: number, inner: number, filter: Filter): Uint8Array {
  if (from === to) return source;
  const outer = source.length / (from * inner);
  const all = Array.from({ length: to }, (_, index) => taps(filter, from, to, index));
  const target = new Uint8ClampedArray(outer * to * inner);
  for (let line = 0, written = 0; line < outer; line++) {
    for (const { first, weights } of all) {
      for (let at = (line * from + first) * inner, end = at + inner; at < end; at++) {
        let sum = 1 << (FRACTION_BITS - 1);
        for (let k = 0; k < weights.length; k++) sum = (sum + Math.imul(weights[k], source[at + k * inner])) | 0;
        target[written++] = sum >> FRACTION_BITS;
      }
    }
  }
  return new Uint8Array(target.buffer);
}

export function resize(image: Pixels, [height, width]: Size, filter: Filter): Pixels {
  const { channels } = image;
  const narrowed = resampleAxis(image.data, image.width, width, channels, filter);
  return { height, width, channels, data: resampleAxis(narrowed, image.height, height, width * channels, filter) };
}
