// ARMOR (Liu, Liu, Wang, Zhao and Yang, 2026): a sparse core between two block-diagonal matrices, W ≈ A S B.
import * as z from 'zod';
import { partOf } from '../base/monitor';
import type { Shape } from '../linalg/matrix';
import { ADMM_DEFAULTS, admmFlops } from './admm';
import { fittingTile, misfitOf, overheadOf } from './armor-blocks';
import { compressedOf, descend, type Settings } from './armor-descent';
import { GRAM_DEFAULTS, gramFit } from './armor-gram';
import { proxyFit } from './armor-proxy';
import { dampingOptions } from './damping';
import { targetOptions } from './dense-target';
import { defineMethod, patternOf, type Request, TWO_OF_FOUR } from './method';

const PRESETS = {
  laptop: { blockSize: undefined, iterations: 300, learningRate: 1e-3 },
  paper: { blockSize: 128, iterations: 20_000, learningRate: 1e-4 },
};

/** The core update tries every support of a group; 8:16 has 12,870. */
const MOST_SUPPORTS = 20_000;

const size = z.number().int().min(1).optional();

const { damping, dampingMode } = dampingOptions(0.01);

const options = z.object({
  loss: z
    .enum(['proxy', 'gram'])
    .default('proxy')
    .describe("Fit the paper's loss on input norms, or the true layer error, which is slower and much more accurate."),
  preset: z
    .enum(['laptop', 'paper'])
    .default('laptop')
    .describe("Defaults for the next options. The paper's are blocks of 128, 20,000 iterations and a rate of 1e-4."),
  blockSize: size.describe('The block size of A and B. By default, one that fits and adds about 5% of parameters.'),
  outputBlockSize: size.describe("The block size of A, if it is to differ from B's."),
  iterations: z
    .number()
    .int()
    .min(0)
    .optional()
    .describe('The most iterations; 300 by default, and 150 with loss=gram.'),
  learningRate: z.number().positive().optional().describe("Adam's rate; 1e-3 by default, and 0.06 with loss=gram."),
  optimizer: z
    .enum(['adam', 'sequential'])
    .default('adam')
    .describe('Joint Adam, or gradient steps on one factor at a time, which are slow but never raise the loss.'),
  selection: z
    .enum(['random', 'greedy', 'uniform', 'none'])
    .default('random')
    .describe(
      "The N:M group of each tile to update: drawn by its gradient's norm, the largest, or any. none keeps the first mask.",
    ),
  groupNorm: z.enum(['l1', 'l2', 'max']).default('l1').describe("The norm of a group's gradient."),
  ranking: z
    .enum(['matrix', 'row'])
    .default('matrix')
    .describe('For an unstructured mask: rank the whole matrix, or each row by itself.'),
  damping: damping.describe('With loss=gram: the share of the diagonal of H that is added to it.'),
  dampingMode: dampingMode
    .unwrap()
    .default('diagonal')
    .describe('With loss=gram: damp every input by the mean of the diagonal, or each by its own entry.'),
  ...targetOptions,
});

type ArmorRequest = Request<z.output<typeof options>>;

function groupOf(request: ArmorRequest): number {
  const pattern = patternOf(request);
  return pattern.kind === 'n:m' ? pattern.of : 1;
}

/** How many supports the core update tries for a group. */
function supportsOf(request: ArmorRequest): number {
  const pattern = patternOf(request);
  const { loss, selection } = request.options;
  if (pattern.kind !== 'n:m' || loss === 'gram' || selection === 'none') return 0;
  let count = 1;
  for (let k = 1; k <= pattern.keep; k++) count = (count * (pattern.of - pattern.keep + k)) / k;
  return count;
}

function settingsOf(layer: Shape, request: ArmorRequest): Settings {
  const preset = { ...PRESETS[request.options.preset], ...(request.options.loss === 'gram' && GRAM_DEFAULTS) };
  const { blockSize = preset.blockSize, outputBlockSize, iterations = preset.iterations } = request.options;
  const tile = blockSize
    ? { rows: outputBlockSize ?? blockSize, cols: blockSize }
    : fittingTile(layer, groupOf(request), outputBlockSize);
  return { tile, iterations, learningRate: request.options.learningRate ?? preset.learningRate };
}

export const armor = defineMethod({
  id: 'armor',
  title: 'ARMOR',
  summary:
    'Wraps a sparse core in two small block-diagonal matrices, which buy back accuracy for about 5% more weights.',
  kind: 'prune',
  patterns: ['n:m', 'unstructured'],
  settings: { pattern: TWO_OF_FOUR },
  options,
  iterative: true,
  needs: ({ options }) => (options.loss === 'gram' ? 'gram' : 'norms'),
  produces: () => ['mask', 'wrappers'],
  refuse(layer, request) {
    const { loss, optimizer, selection, groupNorm, ranking } = request.options;
    const usual = optimizer === 'adam' && groupNorm === 'l1' && ranking === 'matrix';
    if (loss === 'gram' && !(usual && (selection === 'random' || selection === 'none'))) {
      return 'loss=gram has its own optimizer and its own way to move the mask, which selection=none turns off';
    }
    if (supportsOf(request) > MOST_SUPPORTS) {
      return 'the pattern has too many supports to try them all (selection=none keeps the first mask)';
    }
    const { tile } = settingsOf(layer, request);
    return misfitOf(
      layer,
      tile,
      groupOf(request),
      request.options.outputBlockSize === undefined && tile.rows === tile.cols,
    );
  },
  cost(layer, request) {
    const { tile, iterations } = settingsOf(layer, request);
    const weights = layer.rows * layer.cols;
    const sweep =
      weights * (7 * (tile.rows + tile.cols) + 100 + (2000 * supportsOf(request)) / (tile.rows * tile.cols));
    if (request.options.loss === 'proxy') {
      return { flops: (iterations + 1) * sweep * (request.options.optimizer === 'adam' ? 1 : 6), bytes: 52 * weights };
    }
    return {
      flops: admmFlops(layer, ADMM_DEFAULTS) + (iterations + 2) * (2 * weights * layer.cols + 2 * sweep),
      bytes: 12 * layer.cols ** 2 + 72 * weights,
    };
  },
  run(job) {
    const settings = { ...job.options, ...settingsOf(job.layer, job), seed: job.seed };
    const { weight, statistics, monitor } = job;
    const starting = settings.loss === 'gram' ? 0.25 : 0;
    const fit =
      settings.loss === 'gram'
        ? gramFit(
            weight,
            statistics,
            patternOf(job),
            { ...settings, movingMask: settings.selection !== 'none' },
            partOf(monitor, 0, starting),
          )
        : proxyFit(weight, statistics.diagonal, patternOf(job), settings);
    const { best, ...figures } = descend(fit, settings.iterations, partOf(monitor, starting, 1));
    const { rows, cols } = settings.tile;
    const blockSize = rows === cols ? cols : `${rows} × ${cols}`;
    const notes = { ...figures, blockSize, overhead: overheadOf(job.layer, settings.tile) };
    for (const [key, value] of Object.entries(notes)) job.note(key, value);
    return compressedOf(best, fit);
  },
});
