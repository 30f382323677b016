// SLiM-Quant: one symmetric scale for a whole matrix, with the cap that minimises rounding plus clipping error.
import { roundScalesInPlace } from '../linalg/levels';
import { magnitudeHistogram } from '../linalg/low-rank';
import type { Matrix } from '../linalg/matrix';
import { decodeGrid, encodeOnGrid, type Quantized } from './grid';

const topCode = (bits: number): number => 2 ** (bits - 1) - 1;

/** The candidate caps, which are the centres of a histogram of |w|, and the squared error under each. */
export function capErrors(weight: Matrix, bits: number): { caps: Float64Array; errorAt(bin: number): number } {
  const bins = Math.max(512, Math.min(Math.floor(weight.data.length / 1000), 20_000));
  const { counts, centres } = magnitudeHistogram(weight, bins);
  const top = topCode(bits);
  const errorAt = (bin: number): number => {
    const step = centres[bin] / top || 1;
    let error = 0;
    for (let b = 0; b < bins; b++) {
      error += counts[b] * (Math.min(Math.round(centres[b] / step), top) * step - centres[b]) ** 2;
    }
    return error / weight.data.length;
  };
  return { caps: centres, errorAt };
}

/** Tries every tenth of the range, and then every bin between the neighbours of the winner. */
export function slimCap(weight: Matrix, bits: number): number {
  const { caps, errorAt } = capErrors(weight, bits);
  const bestOf = (from: number, to: number, stride: number): number => {
    let best = { bin: from, error: Number.POSITIVE_INFINITY };
    for (let bin = Math.max(from, 0); bin <= Math.min(to, caps.length - 1); bin += stride) {
      const error = errorAt(bin);
      if (error < best.error) best = { bin, error };
    }
    return best.bin;
  };
  const stride = Math.floor(caps.length / 10);
  const coarse = bestOf(0, caps.length, stride);
  return caps[bestOf(coarse - stride, coarse + stride, 1)];
}

export function slimQuantize(weight: Matrix, bits: number): Quantized {
  const tile = { rows: weight.rows, cols: weight.cols };
  const scale = roundScalesInPlace(Float32Array.of(slimCap(weight, bits) / topCode(bits)));
  const grid = encodeOnGrid(weight, { bits, tile, scales: { rows: 1, cols: 1, data: scale } });
  return { core: decodeGrid(grid, tile), grid };
}
