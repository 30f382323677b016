// LoSA (Huang et al., 2025): prune in rounds, with a sparsity and a rank for each block, and train an adapter under the
// mask in between. Where the paper and the authors' code differ we follow the code, but ranks grow and shrink as in the
// paper. The adapter has no dropout, so that each step builds the merged weights once.
import * as z from 'zod';
import { type Monitor, partOf } from '../base/monitor';
import { Random } from '../base/random';
import { range } from '../base/range';
import type { Matrix, Matrix64 } from '../linalg/matrix';
import { alps } from './alps';
import { blockError, MaskedAdapter, meanSparsityAt, ranksByError, resized } from './losa-rounds';
import { noFactors } from './low-rank';
import { HALF_SPARSE, type Method, patternOf } from './method';
import { type Pattern, sparsityIn } from './pattern';
import { type Compressed, keptCount } from './result';
import { centredKernel, FEWEST_RMI_SAMPLES, redundancies, rmiKeptPerGroup, rmiSparsities } from './rmi';
import { sparsegpt } from './sparsegpt';
import { batchAt, seedFor, train } from './training/loop';
import { defineModelMethod, type ModelJob } from './training/method';
import type { Batch, LayerWeights } from './training/model';
import { adamW } from './training/optimizers';
import { learningRateOption, loopOptions, teacherShareOption, trainingCost } from './training/options';
import { rateFor } from './training/recovery';
import { linear, warmedUp } from './training/schedules';
import { measureThrough, parametersOf } from './training/trainable';
import { wanda } from './wanda';

const PRUNERS = { wanda, sparsegpt, alps };
const FIRST_RANK = 6;
const MOST_RANK = 16;
/** The last round trains this many times as long as each of the others. */
const LAST_ROUND_LENGTH = 6;
/** On which the blocks' similarities and errors are measured. */
const PROBE_SAMPLES = 64;
const [CLIP_NORM, WARM_UP, WEIGHT_DECAY] = [0.3, 0.3, 0.001];

/** The default rate, for `rateFor`. */
const RATE_SHARE = 1;

const options = z.object({
  ...loopOptions(300),
  learningRate: learningRateOption,
  teacherShare: teacherShareOption(1),
  rounds: z.number().int().min(1).max(100).default(5).describe('Rounds of pruning and training; they share the steps.'),
  pruner: z.enum(['wanda', 'sparsegpt', 'alps']).default('sparsegpt').describe('What prunes in each round.'),
  schedule: z.enum(['cubic', 'linear']).default('cubic').describe('How the sparsity rises over the rounds.'),
  sparsities: z
    .enum(['rmi', 'uniform', 'mixed'])
    .default('rmi')
    .describe(
      'rmi prunes redundant blocks more. It keeps an N:M pattern as asked; mixed also gives each block its own N.',
    ),
  ranks: z
    .enum(['error', 'sparsity', 'uniform'])
    .default('error')
    .describe("What a block's rank follows. The mean starts at the step's rank, and rises by 1 in each round."),
});

type LosaJob = ModelJob<z.output<typeof options>>;

/** What is decided for each of `blocks`, those that hold the job's layers. */
class Allocator {
  readonly blocks: readonly number[];
  private readonly sizes: readonly number[];
  private readonly probe: Batch;

  constructor(private readonly job: LosaJob) {
    const { layers, model } = job;
    this.blocks = [...new Set(layers.map(({ block }) => block))];
    this.sizes = this.blocks.map((own) =>
      layers.reduce((sum, { block, rows, cols }) => sum + (block === own ? rows * cols : 0), 0),
    );
    this.probe = batchAt(model.training, Math.min(PROBE_SAMPLES, model.training.length), 0, job.seed);
  }

  /** Of the blocks' inputs, each against those of all the model's other blocks. Undefined if it decides nothing. */
  private async redundancy(weights: LayerWeights): Promise<number[] | undefined> {
    const { model, monitor } = this.job;
    if (this.blocks.length < 2) return undefined;
    if (this.probe.length < FEWEST_RMI_SAMPLES) {
      monitor.warn(`losa needs ${FEWEST_RMI_SAMPLES} samples to compare blocks, so all have the same sparsity.`);
      return undefined;
    }
    const kernels: Matrix64[] = [];
    for (let state = await model.enter(this.probe); ; state = await model.advance(state, weights)) {
      if (kernels.push(centredKernel(model.activations(state))) === model.blocks) break;
    }
    const all = redundancies(kernels);
    return this.blocks.map((block) => all[block]);
  }

  /** Eq. 5. An N:M pattern reaches its N in whole steps. */
  async patterns(sparsity: number, weights: LayerWeights): Promise<Pattern[]> {
    const asked = patternOf(this.job);
    const { sparsities } = this.job.options;
    const isUniform = sparsities === 'uniform' || (asked.kind === 'n:m' && sparsities !== 'mixed');
    const redundancy = isUniform ? undefined : await this.redundancy(weights);
    if (asked.kind === 'n:m') {
      const mean = { ...asked, keep: Math.round((1 - sparsity) * asked.of) };
      return (redundancy ? rmiKeptPerGroup(redundancy, mean) : this.blocks.map(() => mean.keep)).map((keep) => ({
        ...asked,
        keep,
      }));
    }
    const shared = redundancy
      ? rmiSparsities(redundancy, sparsity, { sizes: this.sizes })
      : this.blocks.map(() => sparsity);
    return shared.map((own) => ({ ...asked, sparsity: own }));
  }

  /** Of each block's output against the dense model's, so that it grows with depth. */
  private async errors(weights: LayerWeights): Promise<number[]> {
    const { model } = this.job;
    const byToken = ({ rows, cols, data }: Matrix, length = model.length ?? 1): Matrix =>
      cols % length === 0 ? { rows: rows * length, cols: cols / length, data } : { rows, cols, data };
    const errors: number[] = [];
    let pruned = await model.enter(this.probe);
    for (let dense = pruned; errors.length < this.blocks.length; ) {
      [dense, pruned] = [await model.advance(dense, 'dense'), await model.advance(pruned, weights)];
      if (this.blocks.includes(dense.block - 1))
        errors.push(blockError(byToken(model.activations(dense)), byToken(model.activations(pruned))));
    }
    return errors;
  }

  async ranks(meanRank: number, patterns: readonly Pattern[], weights: LayerWeights): Promise<number[]> {
    const { ranks } = this.job.options;
    if (ranks === 'uniform' || this.blocks.length < 2) return this.blocks.map(() => meanRank);
    const needs = ranks === 'error' ? await this.errors(weights) : patterns.map(sparsityIn);
    return ranksByError(needs, meanRank, Math.max(MOST_RANK, meanRank));
  }
}

/** How many of all steps are done after `round`, which counts from 1. */
function stepsAfter(round: number, { rounds, iterations }: LosaJob['options']): number {
  return round === rounds ? iterations : Math.floor((iterations * round) / (rounds - 1 + LAST_ROUND_LENGTH));
}

async function run(job: LosaJob): Promise<Compressed[]> {
  const { layers, model, options: settings } = job;
  const { rounds, pruner, teacherShare } = settings;
  const learningRate = rateFor(job, RATE_SHARE);
  const allocator = new Allocator(job);
  const places = layers.map(({ block }) => allocator.blocks.indexOf(block));
  const target = sparsityIn(patternOf(job));
  let results = layers.map(({ previous, weight }): Compressed => previous ?? { core: weight });
  const total = (count: (result: Compressed) => number): number =>
    results.reduce((sum, result) => sum + count(result), 0);
  // A start that is already pruned is not made denser again.
  const least = Math.min(target, 1 - total(keptCount) / total(({ core }) => core.data.length));
  let factors = layers.map(noFactors);
  for (let round = 1; round <= rounds; round++) {
    const [first, end] = [stepsAfter(round - 1, settings), stepsAfter(round, settings)];
    const shareAt = (prunings: number, steps: number): number =>
      (0.2 * prunings) / rounds + (0.8 * steps) / settings.iterations;
    const pruning: Monitor = partOf(
      job.monitor,
      shareAt(round - 1, first),
      shareAt(round, first),
      `Pruning, round ${round} of ${rounds}`,
    );
    pruning.progress(0);
    const sparsity = Math.max(least, meanSparsityAt(target, round, rounds, settings.schedule === 'cubic' ? 3 : 1));
    const merged = results.map(({ core }) => core);
    const patterns = await allocator.patterns(sparsity, merged);
    results = await model.compress((at) => ({ methods: [pruner], pattern: patterns[places[at]] }), merged, pruning);
    const meanRank = Math.max(1, job.rank ?? FIRST_RANK) + round - 1;
    const ranks = await allocator.ranks(
      meanRank,
      patterns,
      results.map(({ core }) => core),
    );

    const random = new Random(seedFor(job.seed, -round));
    const adapters = results.map(
      (pruned, at) => new MaskedAdapter(pruned, factors[at], resized(factors[at], ranks[places[at]], random)),
    );
    const loop = {
      ...settings,
      learningRate,
      iterations: end - first,
      schedule: warmedUp(WARM_UP, linear),
      clipNorm: CLIP_NORM,
    };
    const finished = await train(
      job,
      { ...loop, monitor: partOf(job.monitor, shareAt(round, first), shareAt(round, end)) },
      {
        optimizer: adamW(parametersOf(adapters), { weightDecay: WEIGHT_DECAY }),
        measure: measureThrough(model, adapters, teacherShare),
      },
    );
    factors = adapters.map((adapter) => adapter.factors);
    results = adapters.map((adapter, at) => ({ core: adapter.weight(), mask: results[at].mask }));
    // A run that is stopped still has to reach its sparsity.
    if (!finished) round = Math.max(round, rounds - 1);
  }
  for (const at of range(layers.length)) job.note('rank', factors[at].left.cols, at);
  return results;
}

export const losa = defineModelMethod({
  id: 'losa',
  title: 'LoSA',
  summary: 'Prunes in rounds and trains a masked low-rank adapter, which merges into weights that stay sparse.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE, rank: FIRST_RANK },
  options,
  paper: { iterations: 1250, batchSize: 8, learningRate: 2e-4, teacherShare: 0 },
  accepts: ['mask'],
  iterative: true,
  needs: () => 'weights',
  runs: () => 'gradients',
  produces: () => ['mask'],
  cost(size, request) {
    const { rounds, pruner } = request.options;
    const { flops, bytes } = trainingCost(size, request.options, { flopsPerWeight: 400, copies: 5.5 });
    const method: Method = PRUNERS[pruner];
    const pruning = { ...request, options: method.options.parse({}) };
    const solving = size.layers.reduce(
      (sum, layer) => sum + method.cost(layer, pruning).flops + 4 * layer.rows * layer.cols ** 2,
      0,
    );
    const passes = 2.5 * size.samples + 3 * Math.min(PROBE_SAMPLES, size.samples);
    return { flops: flops + rounds * (solving + passes * size.forwardFlops), bytes };
  },
  run: async (job) => ({ results: await run(job) }),
});
