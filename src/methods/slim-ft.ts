// SLiM's "+ FT" (Mozaffari and Mehri Dehnavi, 2024): the compressed weights stay frozen, and the factors are trained.
import * as z from 'zod';
import type { Matrix } from '../linalg/matrix';
import { type Compressed, denseOf, type LowRank } from './result';
import { quantizedAdapter } from './slim';
import { train } from './training/loop';
import { defineModelMethod } from './training/method';
import { adamW } from './training/optimizers';
import { learningRateOption, loopOptions, teacherShareOption, trainingCost } from './training/options';
import { rateFor } from './training/recovery';
import { linear } from './training/schedules';
import { copyOfPair, factorGradients, measureThrough, type Parametrized, parametersOf } from './training/trainable';

/** The default rate, for `rateFor`. */
const RATE_SHARE = 0.3;

const WEIGHT_DECAY = 0.01;

/** Quantized factors are rounded anew for each pass, and the gradient passes straight through the rounding. */
class FreeFactors implements Parametrized {
  readonly parameters: readonly Matrix[];
  private readonly factors: LowRank;
  private used: LowRank;

  constructor(private readonly start: Compressed) {
    this.factors = this.used = copyOfPair(start.lowRank as LowRank);
    this.parameters = [this.factors.left, this.factors.right];
  }

  result(): Compressed {
    this.used = quantizedAdapter(this.factors, this.start.lowRank?.leftGrid?.bits);
    return { ...this.start, lowRank: this.used };
  }

  weight(): Matrix {
    return denseOf(this.result());
  }

  gradientsFrom(gradient: Matrix): Matrix[] {
    return factorGradients(this.used, gradient);
  }
}

export const slimFt = defineModelMethod({
  id: 'slim-ft',
  title: 'SLiM fine-tuning',
  summary: 'Trains the low-rank factors of SLiM or another method. The pruned or quantized weights stay as they are.',
  kind: 'refine',
  patterns: [],
  settings: { pattern: null },
  options: z.object({
    ...loopOptions(200),
    learningRate: learningRateOption,
    teacherShare: teacherShareOption(1),
  }),
  paper: { batchSize: 64, learningRate: 1e-5, teacherShare: 0, iterations: 4688 },
  accepts: ['mask', 'grid', 'wrappers', 'lowRank'],
  requires: ['lowRank'],
  iterative: true,
  needs: () => 'weights',
  runs: () => 'gradients',
  start: () => ({ methods: ['slim'] }),
  produces: () => [],
  cost: (size, { options }) => trainingCost(size, options, { flopsPerWeight: 400, copies: 2.5 }),
  async run(job) {
    const layers = job.layers.map(({ previous }) => new FreeFactors(previous as Compressed));
    await train(
      job,
      { ...job.options, learningRate: rateFor(job, RATE_SHARE), schedule: linear, clipNorm: 1 },
      {
        optimizer: adamW(parametersOf(layers), { weightDecay: WEIGHT_DECAY }),
        measure: measureThrough(job.model, layers, job.options.teacherShare),
      },
    );
    return { results: layers.map((layer) => layer.result()) };
  },
});
