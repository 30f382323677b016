// HyperPrune (Sun and Sakuma, 2026): one small network picks every group's N:M pattern. It first learns a prior mask,
// and is then trained block by block to keep each block's output.
import { InputError } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import { Random } from '../base/random';
import { range } from '../base/range';
import { maskInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix, zerosLike } from '../linalg/matrix';
import { NO_NOISE } from '../linalg/noise';
import { allPatterns, softenPatterns } from '../linalg/patterns';
import type { Groups } from '../linalg/subsets';
import { Hypernetwork } from './hypernetwork';
import { type GroupBatch, LayerGroups } from './hyperprune-groups';
import { blockLoss, Chooser, continualLoss, imitationLoss, outlierEnergy } from './hyperprune-loss';
import { HYPERPRUNE_PAPER, type HyperPruneOptions, hyperpruneOptions } from './hyperprune-options';
import { BlockData, batchCount, COMPARED_BATCHES } from './hyperprune-streams';
import {
  groupsOf,
  LEARNED_MASK,
  maskedInto,
  nothingToChoose,
  startingGroups,
  warnIfHardlyChanged,
} from './learned-mask';
import { type Cost, type Request, TWO_OF_FOUR } from './method';
import { sparseGptFactor } from './sparsegpt';
import { sweep } from './sweep';
import { seedFor, train } from './training/loop';
import { defineModelMethod, type JobSize, type ModelJob, type Trained } from './training/method';
import { adamW } from './training/optimizers';
import { batchSizeOf } from './training/options';

const MOST_PATTERNS = 256;
const MOST_IN_GROUP = 32;
const WEIGHT_DECAY = { weightDecay: 0.1 };
/** A step of the first stage draws its groups from this many layers. */
const LAYERS_PER_STEP = 4;
/** Of each layer, for R_cont. */
const REMEMBERED_GROUPS = 50;
const REFIT_DAMPING = { damping: 0.01, dampingMode: 'mean' } as const;
const PRIOR_SHARE = 0.1;

type Job = ModelJob<HyperPruneOptions>;

function patternCount({ keep, of }: Groups): number {
  return Math.round(range(keep).reduce((count, k) => (count * (of - k)) / (k + 1), 1));
}

function layersOf(job: Job): LayerGroups[] {
  const roles = [...new Set(job.layers.map(({ role }) => role))];
  return startingGroups(job, 'hyperprune').map((prior, at) => {
    const { weight, block, role, groups } = job.layers[at];
    if (groups > 1) throw new InputError('hyperprune cannot prune a grouped convolution. Leave such layers out.');
    const [{ diagonal, data }] = job.model.statistics(at);
    const energies = diagonal.map((sum) => sum / (data.tokens ?? 1));
    const facts = { weight, energies, prior, block, role: roles.indexOf(role) };
    return new LayerGroups(facts, groupsOf(job).of, job.options.inputNorms);
  });
}

function chooserFor(job: Job): Chooser {
  const { width, embeddings, embeddingSize, inputNorms } = job.options;
  const patterns = allPatterns(groupsOf(job));
  const sizeOf = (kind: string): number => (embeddings === kind || embeddings === 'both' ? embeddingSize : 0);
  const shape = {
    features: (inputNorms ? 2 : 1) * patterns.cols,
    width,
    patterns: patterns.rows,
    blockEmbedding: sizeOf('block'),
    roleEmbedding: sizeOf('role'),
    blocks: job.model.blocks,
    roles: new Set(job.layers.map(({ role }) => role)).size,
  };
  return new Chooser(Hypernetwork.random(shape, seedFor(job.seed, -1)), patterns, job.options);
}

/** Stage A. */
async function imitatePrior(
  job: Job,
  chooser: Chooser,
  layers: readonly LayerGroups[],
  monitor: Monitor,
): Promise<void> {
  const { priorSteps, priorGroups, priorRate } = job.options;
  const { network } = chooser;
  await train(
    job,
    { iterations: layers.length > 0 ? priorSteps : 0, learningRate: priorRate, monitor },
    {
      optimizer: adamW(network.parameters(), WEIGHT_DECAY),
      async measure({ seed }) {
        const random = new Random(seed);
        const batches = range(LAYERS_PER_STEP).map(() =>
          layers[Math.floor(random.uniform() * layers.length)].sample(Math.ceil(priorGroups / LAYERS_PER_STEP), random),
        );
        const sums = network.zeroed();
        return { loss: imitationLoss(chooser, batches, sums), gradients: sums.parameters() };
      },
    },
  );
}

/** Stage B: the blocks in turn. Each array has one entry for each of the job's layers. */
class Cascade {
  readonly masks: Uint8Array[];
  /** What the model runs on: the results so far, and the dense weights of the blocks to come. */
  readonly weights: Matrix[];
  /** The chance that the network keeps each weight. */
  readonly scores: Matrix[];
  /** The blocks whose learned mask has a larger error than their prior. */
  readonly worse: number[] = [];
  private readonly remembered: GroupBatch[] = [];

  constructor(
    private readonly job: Job,
    private readonly chooser: Chooser,
    private readonly layers: readonly LayerGroups[],
  ) {
    this.weights = layers.map(({ facts }) => facts.weight);
    this.masks = layers.map(({ facts }) => facts.prior?.slice() ?? new Uint8Array(facts.weight.data.length));
    this.scores = this.weights.map((weight) => zerosLike(weight));
  }

  async prune(block: number, data: BlockData, monitor: Monitor): Promise<void> {
    const members = range(this.layers.length).filter((at) => this.layers[at].facts.block === block);
    if (members.length === 0) return;
    for (const at of members) {
      const { weight, prior } = this.layers[at].facts;
      this.weights[at] = zerosLike(weight);
      if (prior) this.scores[at].data.set(prior);
      else this.decide(at, range(weight.rows), 0);
    }
    await this.fit(block, members, data, monitor);
    for (const at of members) this.decide(at, this.chooser.rowsOf(this.layers[at]), this.job.options.iterations);
    await this.settle(block, members, data, monitor);
    const random = new Random(seedFor(this.job.seed, -2 - block));
    for (const at of members) this.remembered.push(this.layers[at].sample(REMEMBERED_GROUPS, random));
  }

  /** Gives the groups of `rows` their likeliest patterns. */
  private decide(at: number, rows: readonly number[], step: number): void {
    const { chooser } = this;
    for (const groups of this.layers[at].ofRows(rows)) {
      const logits = chooser.logits(groups, step);
      groups.scatter(chooser.hardMask(logits), this.masks[at]);
      groups.scatter(chooser.softMask(softenPatterns(logits, NO_NOISE, 1)).data, this.scores[at].data);
    }
  }

  private async fit(block: number, members: readonly number[], data: BlockData, monitor: Monitor): Promise<void> {
    const { job, chooser, weights } = this;
    const { network } = chooser;
    const layers = members.map((at) => this.layers[at]);
    const masks = members.map((at) => this.masks[at]);
    const dense = layers.map(({ facts }) => facts.weight);
    const denseEnergy = outlierEnergy(layers, dense);
    const memory = this.remembered.map((groups) => ({ groups, logits: network.logits(groups) }));
    let harden: (into: readonly Uint8Array[]) => void;
    await train(
      job,
      { ...job.options, monitor },
      {
        optimizer: adamW(network.parameters(block), WEIGHT_DECAY),
        state: masks,
        async measure({ index, seed }) {
          const masked = members.map((at, member) => maskedInto(weights[at], dense[member], masks[member]));
          const sums = network.zeroed();
          const step = {
            layers,
            masked,
            denseEnergy,
            index,
            seed,
            reconstruct: () => data.reconstruct(weights, index),
          };
          const measured = await blockLoss(chooser, step, sums);
          harden = measured.harden;
          const drift = continualLoss(network, memory, job.options.continualPenalty, sums);
          return { loss: measured.loss + drift, gradients: sums.parameters(block) };
        },
        afterStep: () => harden(masks),
      },
    );
  }

  /** A change to the network moves every row at once, so its masks are checked against the prior's. */
  private async settle(block: number, members: readonly number[], data: BlockData, monitor: Monitor): Promise<void> {
    const { job, masks, weights } = this;
    for (const at of members) weights[at] = this.under(at, masks[at], monitor);
    const error = await data.error(weights);
    for (const at of members) job.note('blockError', error, at);
    const priors = members.map((at) => this.layers[at].facts.prior);
    if (!priors.every((prior) => prior !== undefined)) return;
    const started = [...weights];
    for (const [member, at] of members.entries()) started[at] = this.under(at, priors[member], monitor);
    const priorError = await data.error(started);
    for (const at of members) job.note('priorBlockError', priorError, at);
    if (error <= priorError) return;
    this.worse.push(block);
    if (!job.options.keepBetter) return;
    for (const [member, at] of members.entries()) [weights[at], masks[at]] = [started[at], priors[member]];
  }

  private under(at: number, kept: Uint8Array, monitor: Monitor): Matrix {
    const { job } = this;
    const { weight } = job.layers[at];
    if (!job.options.refit) return maskInPlace(copyOf(weight), kept);
    const atEnd = partOf(monitor, 1, 1);
    const factor = sparseGptFactor(job.model.statistics(at)[0], groupsOf(job), REFIT_DAMPING, atEnd);
    return sweep(weight, factor, { pruning: { kept, group: 0, remove: 0 } }, atEnd).core;
  }
}

async function run(job: Job): Promise<Trained> {
  const { monitor, options } = job;
  const layers = layersOf(job);
  const chooser = chooserFor(job);
  const withPrior = layers.filter(({ facts }) => facts.prior);
  await imitatePrior(job, chooser, withPrior, partOf(monitor, 0, PRIOR_SHARE));

  const cascade = new Cascade(job, chooser, layers);
  const blocks = 1 + Math.max(...job.layers.map(({ block }) => block));
  const inBlocks = partOf(monitor, PRIOR_SHARE, 1);
  let data = await BlockData.first(job);
  for (const block of range(blocks)) {
    if (block > 0) data = await data.next(cascade.weights);
    await cascade.prune(block, data, partOf(inBlocks, block / blocks, (block + 1) / blocks));
  }

  const { masks, weights, scores, worse } = cascade;
  if (worse.length > 0) {
    const where = `${worse.length > 1 ? 'blocks' : 'block'} ${worse.join(', ')}`;
    const outcome = options.keepBetter ? ', so the starting mask was kept there' : '';
    monitor.warn(`The learned mask has a larger output error than the starting mask in ${where}${outcome}.`);
  }
  warnIfHardlyChanged(job, masks, 'Raise iterations, or lower priorBias.');
  return { results: weights.map((core, at) => ({ core, mask: { kept: masks[at], layout: groupsOf(job) } })), scores };
}

function cost(size: JobSize, request: Request<HyperPruneOptions>): Cost {
  const { iterations, width, rows, priorSteps, priorGroups, start, refit, continualPenalty, batchSize } =
    request.options;
  const groups = groupsOf(request);
  // A group's way through the network, whose products are too thin to run at full speed. Training takes four of them.
  const perGroup = 2 * width * (width + 2 * groups.of + patternCount(groups)) + 200 * width;
  const total = (term: (layer: JobSize['layers'][number]) => number): number =>
    size.layers.reduce((sum, layer) => sum + term(layer), 0);
  const drawn = total((layer) => (Math.min(rows, layer.rows) * layer.cols) / groups.of);
  const trained = new Set(size.layers.map(({ block }) => block)).size;
  const remembered = continualPenalty > 0 ? (REMEMBERED_GROUPS * size.layers.length * (trained - 1)) / 2 : 0;
  const learned = (start === 'none' ? 0 : priorSteps * priorGroups) + iterations * (drawn + 2 * remembered);
  const batch = batchSizeOf(batchSize, size.samples, size.length);
  const batches = batchCount(size.samples, batch, iterations);
  const passes = 2 * batches + ((4 * iterations + 2 * Math.min(batches, COMPARED_BATCHES)) * trained) / size.blocks;
  const sweeps =
    200 * iterations * size.weights + (refit ? total(({ rows, cols }) => 4 * (rows + cols) * cols ** 2) : 0);
  const widest = Math.max(...size.layers.map(({ rows, cols }) => Math.min(rows, cols)));
  return {
    flops: perGroup * (4 * learned + size.weights / groups.of) + passes * batch * size.forwardFlops + sweeps,
    bytes: 10 * size.weights + 16 * batches * batch * (size.length ?? 1) * widest,
  };
}

export const hyperprune = defineModelMethod({
  ...LEARNED_MASK,
  id: 'hyperprune',
  title: 'HyperPrune',
  summary: "Trains one small network to pick each group's N:M pattern, so that every block keeps its output.",
  patterns: ['n:m'],
  settings: { pattern: TWO_OF_FOUR },
  options: hyperpruneOptions,
  paper: HYPERPRUNE_PAPER,
  needs: ({ options }) => (options.refit ? 'gram' : 'norms'),
  runs: () => 'gradients',
  refuse(_, request) {
    const groups = groupsOf(request);
    const fits = groups.of <= MOST_IN_GROUP && patternCount(groups) <= MOST_PATTERNS;
    return fits
      ? nothingToChoose(groups)
      : `it chooses among at most ${MOST_PATTERNS} patterns of at most ${MOST_IN_GROUP} weights`;
  },
  cost,
  run,
});
