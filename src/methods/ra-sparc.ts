// RA-SpaRC (anonymous ICLR submission): start a sparse plus low-rank adapter from the loss's gradient, then train it.
import * as z from 'zod';
import { partOf, silentMonitor } from '../base/monitor';
import { Random } from '../base/random';
import { transpose } from '../linalg/dense';
import { scaleInPlace, scaleRowsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix } from '../linalg/matrix';
import { exactSvdFlops } from '../linalg/svd';
import { cappedRank } from './low-rank';
import { type Compressed, denseOf, type LowRank } from './result';
import { type Decomposition, decompose, PAPER_RANK, sparcOptions } from './sparc';
import { batchAt, seedFor, train } from './training/loop';
import { defineModelMethod, type ModelJob } from './training/method';
import { adamW } from './training/optimizers';
import { batchSizeOf, learningRateOption, loopOptions, teacherShareOption, trainingCost } from './training/options';
import { rateFor } from './training/recovery';
import { cosine, warmedUp } from './training/schedules';
import { factorGradients, freshFactors, measureThrough, type Parametrized, parametersOf } from './training/trainable';

/** The default rate, for `rateFor`. */
const RATE_SHARE = 0.7;

/** The paper picks γ for each model, from 16 up. */
const GAMMAS = { first: 16, last: 2 ** 16 };

const options = z.object({
  ...loopOptions(200),
  learningRate: learningRateOption,
  teacherShare: teacherShareOption(0)
    .unwrap()
    .optional()
    .describe('The share of the loss that is the divergence from the dense model: 1 on pruned layers, else 0.'),
  adapter: z
    .enum(['sparc', 'lora'])
    .default('sparc')
    .describe('Start from the compressed gradient, or as plain LoRA with as many parameters, for comparison.'),
  split: sparcOptions.shape.split,
  refinements: sparcOptions.shape.iterations,
  gradientSamples: z.number().int().min(1).default(8).describe('The samples of the gradient that is compressed.'),
  gamma: z
    .number()
    .positive()
    .optional()
    .describe('The adapter starts as a gradient step of size 1 / gamma. By default 16, doubled until the loss falls.'),
  alpha: z.number().positive().default(16).describe('The factors are scaled by alpha over their rank.'),
});

/** W − λ B A − E, in which B, A and the values of E are trained. */
export class Adapter implements Parametrized {
  readonly parameters: readonly Matrix[];
  /** λ */
  private readonly scale: number;

  constructor(
    private readonly base: Compressed,
    readonly factors: LowRank,
    alpha: number,
    /** E, as its places in the matrix and one row of values. */
    readonly places = new Int32Array(),
    private readonly values: Matrix = { rows: 1, cols: 0, data: new Float32Array() },
  ) {
    this.scale = alpha / Math.max(1, factors.left.cols);
    this.parameters = [factors.left, factors.right, values];
  }

  /** λ B A + E = (L + S) / γ, with the singular values shared evenly between B and A. */
  static from(base: Compressed, { svd, sparse, kept }: Decomposition, gamma: number, alpha: number): Adapter {
    const roots = svd.values.map((value) => Math.sqrt((value * svd.values.length) / (gamma * alpha)));
    const [left, right] = [svd.left, svd.right].map((vectors) => scaleRowsInPlace(copyOf(vectors), roots));
    const places: number[] = [];
    for (let place = kept.indexOf(1); place >= 0; place = kept.indexOf(1, place + 1)) places.push(place);
    const values = {
      rows: 1,
      cols: places.length,
      data: Float32Array.from(places, (place) => sparse.data[place] / gamma),
    };
    return new Adapter(base, { left: transpose(left), right }, alpha, Int32Array.from(places), values);
  }

  result(): Compressed {
    const { places, values, factors } = this;
    const core = places.length > 0 ? copyOf(this.base.core) : this.base.core;
    for (let at = 0; at < places.length; at++) core.data[places[at]] -= values.data[at];
    return {
      core,
      mask: this.base.mask,
      lowRank: { left: scaleInPlace(copyOf(factors.left), -this.scale), right: factors.right },
    };
  }

  weight(): Matrix {
    return denseOf(this.result());
  }

  gradientsFrom(gradient: Matrix): Matrix[] {
    const data = Float32Array.from(this.places, (place) => -gradient.data[place]);
    return [...factorGradients(this.factors, gradient, -this.scale), { ...this.values, data }];
  }
}

async function startingAdapters(
  job: ModelJob<z.output<typeof options>>,
  teacherShare: number,
  share: number,
): Promise<Adapter[]> {
  const { model, monitor, seed } = job;
  const { adapter, split, refinements, gradientSamples, gamma, alpha } = job.options;
  const bases = job.layers.map(({ previous, weight }): Compressed => previous ?? { core: weight });
  const ranks = job.layers.map((layer) => cappedRank(layer, job.rank ?? PAPER_RANK));
  if (adapter === 'lora') {
    return bases.map(
      (base, at) => new Adapter(base, freshFactors(base.core, ranks[at], new Random(seedFor(seed, at))), alpha),
    );
  }
  const batch = batchAt(model.training, batchSizeOf(gradientSamples, model.training.length), 0, seed);
  const { loss, gradients } = await model.gradients(bases.map(denseOf), batch, { teacherShare });
  const parts = bases.map((base, at) => {
    monitor.progress((share * at) / bases.length, 'Compressing the gradient');
    const budget = ranks[at] * (base.core.rows + base.core.cols);
    // On a pruned layer E keeps to the mask, which a later step never changes.
    return decompose(gradients[at], budget, { split, iterations: refinements }, silentMonitor, base.mask?.kept);
  });
  for (let tried = gamma ?? GAMMAS.first; ; tried *= 2) {
    const adapters = bases.map((base, at) => Adapter.from(base, parts[at], tried, alpha));
    const weights = (): Matrix[] => adapters.map((one) => one.weight());
    job.note('gamma', tried);
    if (gamma || tried >= GAMMAS.last || (await model.loss(weights(), batch, { teacherShare })) <= loss)
      return adapters;
  }
}

export const raSparc = defineModelMethod({
  id: 'ra-sparc',
  title: 'RA-SpaRC',
  summary: 'Fine-tunes a sparse plus low-rank adapter that starts from the gradient. It makes no layer smaller.',
  kind: 'refine',
  patterns: [],
  settings: { rank: PAPER_RANK },
  options,
  paper: { batchSize: 32, learningRate: 2e-4, teacherShare: 0 },
  accepts: ['mask'],
  iterative: true,
  needs: () => 'weights',
  runs: () => 'gradients',
  produces: () => ['lowRank'],
  cost(size, { options }) {
    const { flops, bytes } = trainingCost(size, options, { flopsPerWeight: 200, copies: 3 });
    const splitting = size.layers.reduce((sum, layer) => sum + exactSvdFlops(layer), 10_000 * size.weights);
    const starting = options.adapter === 'lora' ? 0 : options.gradientSamples * size.gradientFlops + splitting;
    return { flops: flops + starting, bytes };
  },
  async run(job) {
    const startShare = 1 / (1 + job.options.iterations / 4);
    // Dense layers have nothing to learn from the dense model.
    const teacherShare = job.options.teacherShare ?? Number(job.layers.some(({ previous }) => previous));
    const adapters = await startingAdapters(job, teacherShare, startShare);
    const settings = {
      ...job.options,
      learningRate: rateFor(job, RATE_SHARE),
      schedule: warmedUp(0.03, cosine()),
      monitor: partOf(job.monitor, startShare, 1),
    };
    await train(job, settings, {
      optimizer: adamW(parametersOf(adapters)),
      measure: measureThrough(job.model, adapters, teacherShare),
    });
    for (const [at, { factors, places }] of adapters.entries()) {
      job.note('rank', factors.left.cols, at);
      job.note('sparseEntries', places.length, at);
    }
    return { results: adapters.map((adapter) => adapter.result()) };
  },
});
