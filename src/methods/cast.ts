// CAST (Huang, Hu, Zhu and Chen, 2025): train with a dense forward pass, while AdamS drives the weights outside the
// present N:M mask to zero. The betas, clipping and schedule, which the paper omits, are those of the authors' AST.
import * as z from 'zod';
import { type AdamConstants, correctedStep } from '../linalg/adam';
import { adamSStep, scaleSegmentsInto, splitSegmentGradient } from '../linalg/cast';
import { columnMagnitudes, maskInPlace } from '../linalg/elementwise';
import { countDifferent } from '../linalg/masked';
import { copyOf, type Matrix, zeros, zerosLike } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import { patternOf, TWO_OF_FOUR } from './method';
import type { Pattern } from './pattern';
import { type Compressed, denseOf } from './result';
import { batchAt, jointNorm, type Optimizer, train } from './training/loop';
import { defineModelMethod, type ModelJob } from './training/method';
import type { TrainedLayer } from './training/model';
import { adamW } from './training/optimizers';
import { batchSizeOf, loopOptions, teacherShareOption, trainingCost } from './training/options';
import { relativeRate, rootMeanSquare } from './training/recovery';
import { cosine, type Schedule, warmedUp } from './training/schedules';
import { measureThrough, type Parametrized } from './training/trainable';

const BETAS: AdamConstants = { beta1: 0.9, beta2: 0.95, epsilon: 1e-8 };
const CLIP_NORM = 1;
/** Below this share of Σ |W| on the mask, the final cut removes more than the decay did. */
const ENOUGH_MASS = 0.99;
/** A weight moves by about the rate in each step, so by default rate · steps is this many times the weights' RMS. */
const TRAVEL = 2.5;
/** For `relativeRate`. In a short run, a higher rate wrecks the kept weights. */
const HIGHEST_RATE = 0.1;
/** The default λ, in median |gradient|s. */
const DECAY_FACTOR = 3;

const options = z.object({
  ...loopOptions(400),
  learningRate: z
    .number()
    .positive()
    .optional()
    .describe("The peak rate. By default it follows the weights' size and the steps."),
  teacherShare: teacherShareOption(1),
  decay: z
    .number()
    .positive()
    .optional()
    .describe("λ, the pull of a masked weight toward zero. By default it follows the first gradient's size."),
  maskPeriod: z.number().int().min(1).default(2).describe('The steps after which the mask is chosen again.'),
  segments: z
    .number()
    .int()
    .min(0)
    .default(2)
    .describe('The learned scales of each row; fewer where the groups do not divide evenly. 0 learns none.'),
});

type Groups = Extract<Pattern, { kind: 'n:m' }>;

/** A short warm-up, a cosine to a tenth, and a line to 0 over the last 5%. */
const schedule: Schedule = (index, total) =>
  warmedUp(0.05, cosine(0.1))(index, total) * Math.min(1, (total - index) / (0.05 * total));

/** The dense weights with a scale for each segment of a row, and the mask that their sizes give. */
export class ScaledLayer implements Parametrized {
  readonly parameters: readonly Matrix[];
  readonly scales: Matrix;
  readonly kept: Uint8Array;
  private readonly scaled: Matrix;

  constructor(
    readonly values: Matrix,
    private readonly pattern: Groups,
    segments: number,
  ) {
    let count = Math.max(1, Math.min(segments, values.cols));
    while (values.cols % (count * pattern.of) !== 0) count--;
    this.scales = zeros(values.rows, count);
    this.scales.data.fill(1);
    this.parameters = [values, this.scales];
    this.scaled = zerosLike(values);
    this.kept = new Uint8Array(values.data.length);
    this.chooseMask();
  }

  chooseMask(): void {
    keepLargest(this.values, this.pattern.of, this.pattern.of - this.pattern.keep, this.kept);
  }

  /** The mask is not applied. */
  weight(): Matrix {
    return scaleSegmentsInto(this.scaled, this.values, this.scales);
  }

  gradientsFrom(gradient: Matrix): Matrix[] {
    return [gradient, splitSegmentGradient(gradient, this.values, this.scales)];
  }

  /** Ends the use of `weight`, whose memory it takes. */
  result(): Compressed {
    return { core: maskInPlace(this.weight(), this.kept), mask: { kept: this.kept, layout: this.pattern } };
  }
}

/** Algorithm 1, counted from 1. The scales take ordinary Adam steps, or none. */
export function adamS(
  layers: readonly ScaledLayer[],
  decay: number,
  withScales: boolean,
  constants = BETAS,
): Optimizer {
  const moments = layers.map(({ values }) => ({ mean: zerosLike(values), square: zerosLike(values) }));
  const ofScales = adamW(withScales ? layers.map(({ scales }) => scales) : [], constants);
  return {
    state: [
      ...layers.flatMap(({ values }, at) => [values.data, moments[at].mean.data, moments[at].square.data]),
      ...ofScales.state,
    ],
    step(gradients, step) {
      const count = step.index + 1;
      const corrected = { ...correctedStep(step.rate, count, constants), alpha: count / step.total, decay };
      for (const [at, { values, kept }] of layers.entries())
        adamSStep(values, gradients[2 * at], kept, moments[at], corrected);
      ofScales.step(
        layers.map((_, at) => gradients[2 * at + 1]),
        step,
      );
    },
  };
}

/** The paper starts from the dense weights, of which its own start is the magnitude pruning. Another is taken as it is. */
function startingValues({ weight, previous }: TrainedLayer, { keep, of }: Groups): Matrix {
  const { core, mask } = previous as Required<Compressed>;
  const isOwn = countDifferent(mask.kept, keepLargest(weight, of, of - keep)) === 0;
  return copyOf(isOwn && core.data.every((value, at) => value === 0 || value === weight.data[at]) ? weight : core);
}

/** The median |gradient| after clipping, at the masked start, since distillation has none at the dense weights. */
async function typicalGradient({
  model,
  layers,
  seed,
  options: settings,
}: ModelJob<z.output<typeof options>>): Promise<number> {
  const batch = batchAt(model.training, batchSizeOf(settings.batchSize, model.training.length, model.length), 0, seed);
  const { gradients } = await model.gradients(
    layers.map(({ previous }) => denseOf(previous as Compressed)),
    batch,
    settings,
  );
  const norm = jointNorm(gradients);
  const stride = 2 * Math.floor(gradients.reduce((sum, { data }) => sum + data.length, 0) / 2e5) + 1;
  const sizes = gradients.flatMap(({ data }) =>
    Array.from({ length: Math.ceil(data.length / stride) }, (_, at) => Math.abs(data[at * stride])),
  );
  return Float32Array.from(sizes).sort()[sizes.length >> 1] * Math.min(1, CLIP_NORM / norm);
}

function usualRate(weights: readonly Matrix[], steps: number): number {
  return Math.min((TRAVEL * rootMeanSquare(weights)) / steps, relativeRate(weights, HIGHEST_RATE));
}

const massOf = (matrix: Matrix): number => columnMagnitudes(matrix).reduce((sum, column) => sum + column, 0);

export const cast = defineModelMethod({
  id: 'cast',
  title: 'CAST',
  summary: 'Retrains the dense weights while those outside a moving N:M mask decay to zero.',
  kind: 'prune',
  patterns: ['n:m'],
  settings: { pattern: TWO_OF_FOUR },
  options,
  paper: { iterations: 30_000, batchSize: 128, learningRate: 1e-4, teacherShare: 2 / 3, decay: 2e-6, maskPeriod: 10 },
  accepts: ['mask'],
  iterative: true,
  needs: () => 'weights',
  runs: () => 'gradients',
  start: () => ({ methods: ['magnitude'] }),
  produces: () => ['mask'],
  cost: (size, { options }) => trainingCost(size, options, { flopsPerWeight: 600, copies: 5.25 }),
  async run(job) {
    const { maskPeriod, segments, teacherShare } = job.options;
    const pattern = patternOf(job) as Groups;
    const decay = job.options.decay ?? Math.max(DECAY_FACTOR * (await typicalGradient(job)), 100 * BETAS.epsilon);
    const learningRate =
      job.options.learningRate ??
      usualRate(
        job.layers.map(({ weight }) => weight),
        job.options.iterations,
      );
    const layers = job.layers.map((layer) => new ScaledLayer(startingValues(layer, pattern), pattern, segments));
    await train(
      job,
      { ...job.options, learningRate, schedule, clipNorm: CLIP_NORM },
      {
        optimizer: adamS(layers, decay, segments > 0),
        state: layers.map(({ kept }) => kept),
        measure: measureThrough(job.model, layers, teacherShare),
        afterStep({ index, total }) {
          // The mask for step t = index + 2.
          if ((index + 2) % maskPeriod === 0 && index + 1 < total) for (const layer of layers) layer.chooseMask();
        },
      },
    );
    const results = layers.map((layer) => layer.result());
    const scores = layers.map(({ values, scales }) => scaleSegmentsInto(zerosLike(values), values, scales));
    for (const { data } of scores) for (let at = 0; at < data.length; at++) data[at] = Math.abs(data[at]);
    const total = (all: readonly Matrix[]): number => all.reduce((sum, matrix) => sum + massOf(matrix), 0);
    const keptMass = total(results.map(({ core }) => core)) / total(scores) || 1;
    job.note('keptMass', keptMass);
    job.note('decay', decay);
    job.note('learningRate', learningRate);
    if (keptMass < ENOUGH_MASS) {
      const left = `${(100 * (1 - keptMass)).toFixed(1)}%`;
      job.monitor.warn(
        `cast ended with ${left} of the weights' mass off the mask, and cut it. Raise iterations, learningRate or decay.`,
      );
    }
    return { results, scores };
  },
});
