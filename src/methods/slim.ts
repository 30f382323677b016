// SLiM (Mozaffari, Yazdanbakhsh and Mehri Dehnavi, 2025): quantize, prune, and cancel the saliency-weighted error
// with factors from one SVD. The error is W − W_c, as in Eq. 11; Algorithm 2 has the opposite sign.
import * as z from 'zod';
import { InputError } from '../base/errors';
import { multiplyInto } from '../linalg/dense';
import { maskInPlace, subtract } from '../linalg/elementwise';
import { copyOf, type Matrix } from '../linalg/matrix';
import { exactSvdFlops, truncatedSvd } from '../linalg/svd';
import { quantize } from './grid';
import { factorsOf, noFactors, rankFor } from './low-rank';
import { defineMethod, type Job, patternOf, TWO_OF_FOUR } from './method';
import { maskFromScores, shareOf } from './pattern';
import type { Grid, LowRank } from './result';
import { slimQuantize } from './slim-quant';
import { scaledCopy, unscaleInPlace } from './unit-gram';

const PAPER_BITS = 4;
const ADAPTER_TILE = { rows: 16, cols: 16 };

const options = z.object({
  variant: z
    .enum(['code', 'paper'])
    .default('code')
    .describe("The authors' code weighs by input norms and refits the sparse part; the paper weighs by mean |x|."),
  quantizer: z
    .enum(['slim', 'absmax', 'none'])
    .default('slim')
    .describe('SLiM-Quant, the largest magnitude of the matrix or of each group, or no quantization.'),
  rankRatio: z.number().min(0).max(1).default(0.1).describe("Without a rank: its share of the layer's shorter side."),
  saliency: z
    .boolean()
    .default(true)
    .describe("Weigh the factors' error by the inputs. Without it, this is Wanda-SVD."),
  adapterBits: z.number().int().min(2).max(8).optional().describe('Quantize the factors too, in tiles of 16 × 16.'),
});

type SlimJob = Job<z.output<typeof options>>;
type Core = { readonly core: Matrix; readonly grid?: Grid };

/** x, shifted up by its least positive entry so that a dead input has an inverse. */
function saliencyOf({ statistics, options }: SlimJob): Float64Array {
  const sizes = options.variant === 'paper' ? statistics.data.magnitudes : statistics.diagonal;
  if (!sizes) {
    throw new InputError(
      'slim with variant=paper needs the mean |x| of each input, which these statistics lack. Calibrate on data, or use variant=code.',
    );
  }
  const least = sizes.reduce((low, size) => (size > 0 ? Math.min(low, size) : low), Number.POSITIVE_INFINITY);
  const relative = sizes.map((size) => 1 + Math.max(size, 0) / least);
  return options.variant === 'paper' ? relative : relative.map(Math.sqrt);
}

function quantized({ options, bits = PAPER_BITS, groupSize }: SlimJob, values: Matrix): Core {
  if (options.quantizer === 'none') return { core: copyOf(values) };
  if (options.quantizer === 'slim') return slimQuantize(values, bits);
  const tile = { rows: groupSize === undefined ? values.rows : 1, cols: groupSize ?? values.cols };
  return quantize(values, { bits, tile, fit: 'absmax' });
}

function pruneInPlace({ core, grid }: Core, kept: Uint8Array): void {
  maskInPlace(core, kept);
  if (!grid) return;
  const zero = 2 ** (grid.bits - 1);
  const { codes } = grid;
  for (let i = 0; i < codes.length; i++) codes[i] = zero + kept[i] * (codes[i] - zero);
}

function adapterFor(error: Matrix, saliency: Float64Array | undefined, rank: number): LowRank {
  if (rank === 0) return noFactors(error);
  if (!saliency) return factorsOf(truncatedSvd(error, rank));
  const { left, right } = factorsOf(truncatedSvd(scaledCopy(error, saliency), rank));
  return { left, right: unscaleInPlace(right, saliency) };
}

export function quantizedAdapter(lowRank: LowRank, bits: number | undefined): LowRank {
  if (bits === undefined || lowRank.right.rows === 0) return lowRank;
  const [left, right] = [lowRank.left, lowRank.right].map((factor) =>
    quantize(factor, { bits, tile: ADAPTER_TILE, fit: 'absmax' }),
  );
  return { left: left.core, right: right.core, leftGrid: left.grid, rightGrid: right.grid };
}

export const slim = defineMethod({
  id: 'slim',
  title: 'SLiM',
  summary: 'Quantizes with one scale, prunes, and cancels the weighted error with low-rank factors.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: TWO_OF_FOUR, bits: PAPER_BITS, groupSize: null, rank: null },
  options,
  needs: () => 'norms',
  produces: ({ options }) => (options.quantizer === 'none' ? ['mask', 'lowRank'] : ['mask', 'grid', 'lowRank']),
  refuse: (_, { groupSize, options }) =>
    groupSize !== undefined && options.quantizer !== 'absmax' ? 'a group size needs quantizer=absmax' : undefined,
  cost: (layer) => ({
    flops: exactSvdFlops(layer) + 4000 * layer.rows * layer.cols,
    bytes: 36 * layer.rows * layer.cols + 32 * Math.min(layer.rows, layer.cols) ** 2,
  }),
  run(job) {
    const { weight, options, monitor } = job;
    const rank = rankFor(job, job.rank ?? shareOf(options.rankRatio, Math.min(weight.rows, weight.cols)));
    job.note('rank', rank);
    const saliency = saliencyOf(job);
    let sparse = quantized(job, weight);
    const scored = options.variant === 'paper' ? sparse.core : weight;
    const mask = maskFromScores(scaledCopy(scored, saliency), patternOf(job), 'row');
    pruneInPlace(sparse, mask.kept);
    monitor.progress(0.15);
    const lowRank = adapterFor(subtract(weight, sparse.core), options.saliency ? saliency : undefined, rank);
    monitor.progress(0.85);
    if (options.variant === 'code' && rank > 0) {
      const rest = multiplyInto(copyOf(weight), lowRank.left, lowRank.right, { alpha: -1, accumulate: true });
      sparse = quantized(job, maskInPlace(rest, mask.kept));
    }
    return { ...sparse, mask, lowRank: quantizedAdapter(lowRank, options.adapterBits) };
  },
});
