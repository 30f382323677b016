// ExactOBS of Optimal Brain Compression (Frantar and Alistarh, 2022): prune one weight at a time, refitting the row.
import * as z from 'zod';
import { type Monitor, partOf } from '../base/monitor';
import { copyOf, type Matrix } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import { dampingOptions } from './damping';
import { targetOptions } from './dense-target';
import { type GreedyPass, greedyCost, greedyPass, refit, refuseWidth } from './exact-obs';
import { defineMethod, HALF_SPARSE, type Job, patternOf } from './method';
import { shareOf, undivided } from './pattern';
import type { Compressed, MaskLayout } from './result';
import { energy, relativeError } from './statistics';

const PASS_SHARE = 0.8;
const NOTED_SPARSITIES = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9];

const schema = z.object({
  blockSize: z.number().int().min(1).max(64).default(1).describe('Consecutive weights that are removed together.'),
  merge: z
    .enum(['heap', 'shortcut'])
    .default('heap')
    .describe("Share the sparsity among rows by the paper's heap, or by the smallest losses as its code does."),
  ...dampingOptions(0),
  ...targetOptions,
});

type ObcJob = Job<z.output<typeof schema>>;

/**
 * Algorithm 2 pops the least of the rows' next losses. A step thus waits for the largest loss before it in its row,
 * so the heap takes steps in the order of these running maxima.
 */
function runningMaxima(losses: Matrix): Matrix {
  const maxima = copyOf(losses);
  const { cols, data } = maxima;
  for (let row = 0; row < data.length; row += cols) {
    for (let at = row + 1; at < row + cols; at++) data[at] = Math.max(data[at], data[at - 1]);
  }
  return maxima;
}

/** How many steps each row takes, if those of least priority are taken. */
function stepsPerRow(priorities: Matrix, sparsity: number): Int32Array {
  const { rows, cols, data } = priorities;
  const spared = keepLargest(priorities, data.length, shareOf(sparsity, data.length));
  return new Int32Array(rows).map((_, i) => {
    let taken = cols;
    for (let at = i * cols; at < (i + 1) * cols; at++) taken -= spared[at];
    return taken;
  });
}

function resultAfter(pass: GreedyPass, steps: Int32Array, layout: MaskLayout, monitor: Monitor): Compressed {
  const { target, order, losses } = pass;
  const unit = layout.kind === 'block' ? layout.size : 1;
  const kept = new Uint8Array(target.data.length).fill(1);
  for (const [i, count] of steps.entries()) {
    for (let step = 0; step < count; step++) {
      const first = i * target.cols + unit * order[i * losses.cols + step];
      for (let at = first; at < first + unit; at++) kept[at] = 0;
    }
  }
  return { core: refit(pass, kept, monitor), mask: { kept, layout } };
}

function lossAfter({ losses }: GreedyPass, steps: Int32Array): number {
  let sum = 0;
  for (const [i, count] of steps.entries()) {
    for (let step = 0; step < count; step++) sum += losses.data[i * losses.cols + step];
  }
  return sum;
}

/** The layer's database: one pass over every row, from which the result at any sparsity follows by one refit. */
function levels(job: ObcJob): (sparsity: number) => Compressed {
  const { weight, statistics, options, monitor } = job;
  const size = options.blockSize;
  const pass = greedyPass(weight, statistics, options, { unit: size }, partOf(monitor, 0, PASS_SHARE));
  const priorities = options.merge === 'heap' ? runningMaxima(pass.losses) : pass.losses;
  const total = energy(weight, statistics.gram);
  const curve = NOTED_SPARSITIES.map((sparsity) => {
    const error = relativeError(lossAfter(pass, stepsPerRow(priorities, sparsity)), total);
    return `${Math.round(100 * sparsity)}%: ${error.toPrecision(3)}`;
  });
  job.note('dampedErrorBySparsity', curve.join(', '));
  const layout: MaskLayout = size > 1 ? { kind: 'block', size } : { kind: 'unstructured' };
  return (sparsity) => resultAfter(pass, stepsPerRow(priorities, sparsity), layout, partOf(monitor, PASS_SHARE, 1));
}

export const obc = defineMethod({
  id: 'obc',
  title: 'OBC (ExactOBS)',
  summary: 'Removes one weight at a time and refits its row exactly. Accurate, and slow on wide layers.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m', 'block'],
  settings: { pattern: HALF_SPARSE },
  options: schema,
  needs: () => 'gram',
  produces: () => ['mask'],
  refuse(layer, { pattern, options: { blockSize } }) {
    if (blockSize > 1 && pattern?.kind === 'n:m') return 'blockSize cannot be combined with an N:M pattern';
    return undivided('the block size', blockSize, [layer.cols]) ?? refuseWidth(layer);
  },
  cost: greedyCost,
  levels,
  run(job) {
    const { weight, statistics, options, monitor } = job;
    const pattern = patternOf(job);
    if (pattern.kind === 'unstructured') return levels(job)(pattern.sparsity);
    const quota = { group: pattern.of, remove: pattern.of - pattern.keep };
    const pass = greedyPass(weight, statistics, options, { quota }, partOf(monitor, 0, PASS_SHARE));
    const steps = new Int32Array(weight.rows).fill(pass.losses.cols);
    job.note('dampedLoss', lossAfter(pass, steps));
    return resultAfter(pass, steps, pattern, partOf(monitor, PASS_SHARE, 1));
  },
});
