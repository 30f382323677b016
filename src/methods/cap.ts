// CAP and FastCAP (Kuznedelev, Kurtic, Frantar and Alistarh, 2023): greedy Optimal Brain Surgeon in each Fisher block.
import * as z from 'zod';
import { partOf } from '../base/monitor';
import { addGramLower, mirrorLower } from '../linalg/dense';
import { dot, maskInPlace, scaleInPlace } from '../linalg/elementwise';
import { type Matrix, zeros } from '../linalg/matrix';
import { assertFiniteGradients } from './fisher/collect';
import {
  FISHER_PRUNER,
  factorFlops,
  fisherCost,
  fisherOptions,
  gradientCountOf,
  rankingOption,
} from './fisher/options';
import { type Path, type Pruner, pruneByFisher } from './fisher/prune';
import { blocksWithinLayers, type SparseLayer } from './fisher/segments';
import { pruneStage, type Stage, withinMask } from './fisher/stage';
import type { Pattern } from './pattern';
import { sparseGptFactor, sparseGptSweep } from './sparsegpt';
import { Statistics } from './statistics';
import { defineModelMethod } from './training/method';

const schema = z.object({
  ...fisherOptions({ blockSize: 64, stages: 1 }, 1024),
  ranking: rankingOption,
  fast: z
    .boolean()
    .default(false)
    .describe("FastCAP: a layer's blocks share one matrix, and each layer has the same sparsity."),
  fastDamping: z.number().min(0).default(0.01).describe("FastCAP's damping, as a share of the mean diagonal entry."),
});

type CapOptions = z.output<typeof schema>;

/** The next divisor of a layer's size that cuts no group. Where that is far off, the nearest smaller one. */
export function blockSizeFor(length: number, asked: number, pattern: Pattern): number {
  const group = pattern.kind === 'n:m' ? pattern.of : 1;
  const sizes = Array.from({ length: Math.ceil((4 * asked) / group) }, (_, index) => (index + 1) * group);
  const divisors = sizes.filter((size) => length % size === 0);
  return divisors.find((size) => size >= asked) ?? divisors[divisors.length - 1];
}

/** Algorithm 1. A score is its block's loss so far, so the lowest scores are a prefix of each block's order. */
function capStage(stage: Stage, options: CapOptions): Promise<SparseLayer[]> {
  const { layers, pattern, source } = stage;
  const quota = pattern.kind === 'n:m' ? { group: pattern.of, remove: pattern.of - pattern.keep } : undefined;
  return pruneStage(stage, {
    ...options,
    segments: blocksWithinLayers(layers, (length) => blockSizeFor(length, options.blockSize, pattern), source.count),
    score: ({ fisher, weights, kept }) => fisher.greedyScores(weights, kept, quota),
    // A block's state after any number of steps is the refit on its mask, so no states are stored.
    update: ({ fisher, weights, kept }) => fisher.refit(weights, kept),
  });
}

const asBlocks = ({ data }: Matrix, size: number): Matrix => ({ rows: data.length / size, cols: size, data });

const SWEEP_SHARE = 0.1;

/** Algorithm 2: SparseGPT's sweep over a layer reshaped to [blocks, size], with the blocks' mean Fisher matrix as H. */
async function fastCapStage(
  { layers, pattern, source, scores, monitor }: Stage,
  options: CapOptions,
): Promise<SparseLayer[]> {
  const sizes = layers.map(({ kept }) => blockSizeFor(kept.length, options.blockSize, pattern));
  const sums = sizes.map((size) => zeros(size, size));
  const gradients = source.sweep([...layers.keys()], 'by batch', partOf(monitor, 0, 1 - SWEEP_SHARE));
  for await (const { layer, gradient } of gradients) {
    addGramLower(sums[layer], asBlocks(maskInPlace(gradient, layers[layer].kept), sizes[layer]));
  }
  return layers.map(({ block, weight, kept }, layer) => {
    const [blockSize, blocks] = [sizes[layer], asBlocks(weight, sizes[layer])];
    const gram = scaleInPlace(mirrorLower(sums[layer]), 1 / (source.count * blocks.rows));
    assertFiniteGradients(dot(gram, gram));
    const done = 1 - SWEEP_SHARE * (1 - layer / layers.length);
    const part = partOf(monitor, done, done);
    const damping = { damping: options.fastDamping, dampingMode: 'mean', blockSize } as const;
    const factor = sparseGptFactor(new Statistics({ gram }), pattern, damping, part);
    const { core, mask } = sparseGptSweep(blocks, factor, pattern, part);
    const { data } = scores[layer];
    for (let at = 0; at < data.length; at++) {
      if (kept[at]) data[at] = (weight.data[at] * factor.pivots[at % blockSize]) ** 2 / 2;
    }
    const left = withinMask(mask.kept, kept);
    return { block, weight: maskInPlace({ ...weight, data: core.data }, left), kept: left };
  });
}

const linear: Path = (from, to, share) => from + (to - from) * share;

/** The sparsities that the paper's gradual runs pass through. */
const LADDER = [0.4, 0.5, 0.6, 0.75, 0.8, 0.9];

const alongLadder: Path = (from, to, share) => {
  const rungs = [from, ...LADDER.filter((rung) => from < rung && rung < to), to];
  const place = share * (rungs.length - 1);
  const below = Math.min(Math.floor(place), rungs.length - 2);
  return linear(rungs[below], rungs[below + 1], place - below);
};

export function capPruner(options: CapOptions): Pruner {
  return {
    prune: (stage) => (options.fast ? fastCapStage : capStage)(stage, options),
    stagePath: linear,
    firstRound: LADDER[0],
    roundPath: alongLadder,
    // Table 6: the rate starts again at each pruning, and falls in a line from 5e-4 to 1e-5.
    schedule: () => (index, total) => linear(1, 1 / 50, index / total),
  };
}

/** What a greedy step takes besides its arithmetic, as measured on SmolLM2-135M. */
const STEP_FLOPS = 4e4;

export const cap = defineModelMethod({
  ...FISHER_PRUNER,
  id: 'cap',
  title: 'CAP',
  summary: 'Removes weights one at a time by their effect on the loss, minding their correlations. Uses gradients.',
  patterns: ['unstructured', 'n:m'],
  options: schema,
  paper: {
    gradients: 4096,
    gradientBatch: 128,
    labels: 'data',
    blockSize: 192,
    damping: 1e-8,
    dampingMode: 'absolute',
    learningRate: 5e-4,
    batchSize: 1024,
    teacherShare: 0,
  },
  cost(size, request) {
    const { blockSize, ranking, fast } = request.options;
    const count = gradientCountOf(request.options, size.length);
    if (fast) return fisherCost(size, request, { flops: 2 * blockSize * (count + 4), bytes: 0, ranking: 'layer' });
    const flops = 2 * factorFlops(blockSize, count) + 8 * blockSize ** 2 + STEP_FLOPS;
    return fisherCost(size, request, { flops, ranking });
  },
  run: (job) => pruneByFisher(job, capPruner(job.options)),
});
