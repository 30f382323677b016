// What rtn, gptq and obq have in common: the choice of grid, and what is quantized after an earlier step.
import * as z from 'zod';
import { multiplyInto, transpose } from '../linalg/dense';
import { maskInPlace } from '../linalg/elementwise';
import { conjugateGradients } from '../linalg/masked';
import { copyOf, type Matrix } from '../linalg/matrix';
import { type Damping, dampedGram } from './damping';
import { type GridSpec, type Quantized, warnOfOverflow } from './grid';
import type { Job, LayerShape, Method, Request } from './method';
import { blockDiagonalTimes, type Compressed, type Mask } from './result';
import { Statistics } from './statistics';

const DEFAULT_BITS = 4;

type FixedGrid = Pick<GridSpec, 'bits' | 'fit'> & { readonly groupSize?: number };

const FIXED_GRIDS: Readonly<Record<string, FixedGrid | undefined>> = {
  ternary: { bits: 2, fit: 'absmax' },
  q4_0: { bits: 4, fit: 'signedMax', groupSize: 32 },
  q4_1: { bits: 4, fit: 'offset', groupSize: 32 },
  q8_0: { bits: 8, fit: 'absmax', groupSize: 32 },
};

export function gridOptions({ clipping }: { clipping: boolean }) {
  return {
    grid: z
      .enum(['minmax', 'ternary', 'q4_0', 'q4_1', 'q8_0'])
      .default('minmax')
      .describe("Span each group's range; or use three levels, or a GGUF type's own scales. These set the bit width."),
    symmetric: z.boolean().default(false).describe('With grid=minmax: centre it on zero, and store no zero points.'),
    clipping: z.boolean().default(clipping).describe('Search for a narrower range that rounds the weights better.'),
  };
}

type GridOptions = z.output<z.ZodObject<ReturnType<typeof gridOptions>>>;

export function gridSpecOf({ cols }: LayerShape, { bits, groupSize, options }: Request<GridOptions>): GridSpec {
  const fixed = FIXED_GRIDS[options.grid];
  return {
    bits: fixed?.bits ?? bits ?? DEFAULT_BITS,
    tile: { rows: 1, cols: fixed?.groupSize ?? groupSize ?? cols },
    fit: fixed?.fit ?? (options.symmetric ? 'symmetric' : 'asymmetric'),
    clipping: options.clipping,
  };
}

/** True for the grids of GGUF types, whose groups must be consecutive columns. */
export function isGgufGrid({ grid }: GridOptions): boolean {
  return FIXED_GRIDS[grid]?.groupSize !== undefined;
}

function refuseGrid({ cols }: LayerShape, { bits, groupSize, options }: Request<GridOptions>): string | undefined {
  const fixed = FIXED_GRIDS[options.grid];
  if (!fixed) return undefined;
  if (bits !== DEFAULT_BITS && bits !== fixed.bits) return `grid=${options.grid} has ${fixed.bits} bits, not ${bits}`;
  if (fixed.groupSize === undefined) return undefined;
  if (groupSize !== undefined && groupSize !== fixed.groupSize) {
    return `grid=${options.grid} has groups of ${fixed.groupSize}, not ${groupSize}`;
  }
  return cols % fixed.groupSize === 0
    ? undefined
    : `the ${options.grid} group of ${fixed.groupSize} does not divide the width ${cols}`;
}

/** The members of `Method` on which all quantizers agree. */
export const QUANTIZER = {
  kind: 'quantize',
  patterns: [],
  settings: { bits: DEFAULT_BITS, groupSize: null },
  accepts: ['mask', 'wrappers', 'lowRank'],
  produces: () => ['grid'],
  refuse: refuseGrid,
  refuseAfter: (parts, { options }: Request<GridOptions>) =>
    options.grid === 'q4_1' && parts.includes('mask')
      ? 'grid=q4_1 has no exact zero for the pruned weights. Use q4_0, q8_0 or minmax'
      : undefined,
} as const satisfies Partial<Method<z.ZodObject<ReturnType<typeof gridOptions>>>>;

/** Puts a quantized core into the earlier result, whose mask and factors stay. */
export function withQuantizedCore({ previous, monitor }: Job<unknown>, quantized: Quantized): Compressed {
  warnOfOverflow(quantized.grid, monitor);
  return { ...previous, ...quantized };
}

/** H without the inputs that a structured mask has removed, so that no error is moved onto them. */
function withoutRemovedInputs(gram: Matrix, { kept }: Mask): Matrix {
  const n = gram.rows;
  const both = new Uint8Array(n * n);
  for (let i = 0; i < n; i++) if (kept[i]) both.set(kept.subarray(0, n), i * n);
  return maskInPlace(copyOf(gram), both);
}

/** The statistics of the core's own input: behind a right wrapper B, which carries any normalisation, B H Bᵀ. */
function coreStatistics({ statistics, previous }: Job<unknown>): Statistics {
  const { wrappers, mask } = previous ?? {};
  let { gram } = statistics;
  if (wrappers) gram = blockDiagonalTimes(wrappers.right, transpose(blockDiagonalTimes(wrappers.right, gram)));
  if (mask?.layout.kind === 'structured') gram = withoutRemovedInputs(gram, mask);
  return gram === statistics.gram ? statistics : new Statistics({ gram });
}

/** An earlier step may not have had this one's aim, so its kept weights are first moved toward it. */
function aimedCore(
  { weight, statistics, options, monitor }: Job<Damping>,
  { core, mask, lowRank }: Compressed,
): Matrix {
  const target = copyOf(weight);
  if (lowRank?.left.cols) multiplyInto(target, lowRank.left, lowRank.right, { alpha: -1, accumulate: true });
  if (!mask) return target;
  const onStep = (): boolean => {
    monitor.progress(0);
    return false;
  };
  return conjugateGradients(target, dampedGram(statistics, options), mask.kept, core, {
    steps: 20,
    tolerance: 1e-3,
    onStep,
  });
}

/** What a quantizer with error feedback works on: the weight, or the core of an earlier result. */
export function coreProblem(job: Job<Damping & { target: string }>): { core: Matrix; statistics: Statistics } {
  const { previous, options } = job;
  const aimed = previous && !previous.wrappers && options.target === 'dense';
  return { core: aimed ? aimedCore(job, previous) : (previous?.core ?? job.weight), statistics: coreStatistics(job) };
}
