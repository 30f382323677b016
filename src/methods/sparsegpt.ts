// SparseGPT (Frantar and Alistarh, 2023): choose the mask while sweeping, from the weights as updated so far.
import * as z from 'zod';
import { type Monitor, partOf, silentMonitor } from '../base/monitor';
import { cholesky, invertLower } from '../linalg/dense';
import { columnSquares } from '../linalg/elementwise';
import { fitLevels } from '../linalg/levels';
import type { Matrix } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import type { Rounding } from '../linalg/sweep';
import { type Damping, dampedGram, dampingOptions, withRisingDamping } from './damping';
import { targetOptions } from './dense-target';
import { type GridSpec, gridOf, ruleOf, warnOfOverflow } from './grid';
import { defineMethod, HALF_SPARSE, patternOf } from './method';
import { type Pattern, shareOf } from './pattern';
import type { Mask } from './result';
import type { Statistics } from './statistics';
import { factorShare, type SweepPlan, sweep, sweepCost, withoutColumns } from './sweep';
import { SWEEP_BLOCK, type SweepFactor, sweepFactor, widthFor } from './sweep-factor';

const DAMPING = 0.01;

/** 1 / (H⁻¹)_jj. Times W_ij², it is the loss of removing one weight alone and refitting the rest of its row. */
export function obsDiagonal(statistics: Statistics): Float64Array {
  return withRisingDamping({ damping: DAMPING, dampingMode: 'mean' }, silentMonitor, (damping) =>
    columnSquares(invertLower(cholesky(dampedGram(statistics, damping)))).map((entry, j) =>
      statistics.diagonal[j] > 0 ? 1 / entry : 0,
    ),
  );
}

/** The factor for `sparseGptSweep`, in blocks that cut no group of the pattern. */
export function sparseGptFactor(
  statistics: Statistics,
  pattern: Pattern,
  options: Damping & { readonly blockSize?: number },
  monitor: Monitor,
): SweepFactor {
  const width = widthFor(pattern.kind === 'n:m' ? pattern.of : 1, options.blockSize);
  return sweepFactor(statistics, options, { width }, monitor);
}

/** Marks the smallest |w| / U_jj of each block, all rows pooled. The counts add up to the exact total. */
function markBlocks(kept: Uint8Array, sparsity: number, { pivots, blocks }: SweepFactor): SweepPlan['enterBlock'] {
  const cols = pivots.length;
  const marks = new Uint8Array((kept.length / cols) * blocks[0].end);
  return (scores, start) => {
    const { rows, cols: width, data } = scores;
    const remove = shareOf(sparsity, rows * (start + width)) - shareOf(sparsity, rows * start);
    keepLargest(scores, data.length, remove, marks.subarray(0, data.length));
    for (let i = 0; i < rows; i++) kept.set(marks.subarray(i * width, (i + 1) * width), i * cols + start);
  };
}

/** Prunes any target with a factor from `sparseGptFactor`. The loss is the error's energy under the damped H. */
export function sparseGptSweep(
  weight: Matrix,
  factor: SweepFactor,
  pattern: Pattern,
  monitor: Monitor,
  rounding?: Rounding,
): { core: Matrix; mask: Mask; loss: number } {
  const target = withoutColumns(weight, factor.deadInputs);
  const kept = new Uint8Array(target.data.length);
  const plan: SweepPlan =
    pattern.kind === 'n:m'
      ? { pruning: { kept, group: pattern.of, remove: pattern.of - pattern.keep } }
      : { pruning: { kept, group: 0, remove: 0 }, enterBlock: markBlocks(kept, pattern.sparsity, factor) };
  const { core, loss } = sweep(target, factor, { ...plan, rounding }, monitor);
  return { core, mask: { kept, layout: pattern.kind === 'n:m' ? pattern : { kind: 'unstructured' } }, loss };
}

export const sparsegpt = defineMethod({
  id: 'sparsegpt',
  title: 'SparseGPT',
  summary: 'Prunes column by column, and corrects the remaining weights for each removal.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE, bits: null, groupSize: null },
  options: z.object({
    blockSize: z
      .number()
      .int()
      .min(1)
      .max(1024)
      .default(SWEEP_BLOCK)
      .describe('Columns whose unstructured mask is chosen together.'),
    symmetric: z.boolean().default(false).describe('With a bit width: centre the grid on zero.'),
    ...dampingOptions(DAMPING),
    ...targetOptions,
  }),
  needs: () => 'gram',
  produces: ({ bits }) => (bits === undefined ? ['mask'] : ['mask', 'grid']),
  refuse: (_, { bits, groupSize }) =>
    bits === undefined && groupSize !== undefined ? 'a group size needs a bit width' : undefined,
  cost: sweepCost,
  run(job) {
    const { weight, bits, options, monitor } = job;
    const pattern = patternOf(job);
    const share = factorShare(weight);
    const factor = sparseGptFactor(job.statistics, pattern, options, partOf(monitor, 0, share));
    const prune = (rounding?: Rounding): { core: Matrix; mask: Mask } => {
      const { loss, ...result } = sparseGptSweep(weight, factor, pattern, partOf(monitor, share, 1), rounding);
      job.note('dampedLoss', loss);
      return result;
    };
    if (bits === undefined) return prune();

    // Joint quantization: the grid is fixed from the dense weights, and both errors are passed on.
    const tile = { rows: 1, cols: job.groupSize ?? weight.cols };
    const spec: GridSpec = { bits, tile, fit: options.symmetric ? 'symmetric' : 'asymmetric' };
    const rule = ruleOf(spec);
    const levels = fitLevels(weight, tile, rule);
    const codes = new Uint8Array(weight.data.length);
    const pruned = prune({ codes, levels: levels.table, groups: levels.groups, rule, refit: 0 });
    const grid = gridOf(spec, levels, codes);
    warnOfOverflow(grid, monitor);
    return { ...pruned, grid };
  },
});
