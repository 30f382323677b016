// SNOWS (Lucas and Mazumder, ICLR 2025): layer by layer, Newton steps move the kept weights so that the layer and the
// K operations after it give their dense outputs (equation 3). The mask stays as it is.
import * as z from 'zod';
import { partOf } from '../base/monitor';
import { range } from '../base/range';
import { scaleColumnsInPlace } from '../linalg/elementwise';
import { copyOf, groupOfRows, type Matrix } from '../linalg/matrix';
import type { Cost } from './method';
import { type NewtonSettings, type NewtonStep, newtonStep } from './newton';
import type { Compressed, Mask } from './result';
import { batchAt, train } from './training/loop';
import { defineModelMethod, type JobSize, type ModelJob } from './training/method';
import type { BlockState } from './training/model';
import { presetOption } from './training/options';

const count = z.number().int().min(1);

const options = z.object({
  preset: presetOption,
  horizon: count
    .min(0)
    .optional()
    .describe("K: how many operations after a layer keep their outputs. By default 3; the paper's is 40 for a CNN."),
  passes: count.optional().describe("Passes over the data for each layer. By default 1; the paper's are 3 for a CNN."),
  batchSize: count
    .optional()
    .describe('Samples in each Newton step. By default, windows of 4,096 tokens in all, or 128 images.'),
  cgIterations: count.default(10).describe('The most Hessian-vector products in one Newton step.'),
  damping: z.number().min(0).default(1e-4).describe("Added to the Hessian's diagonal, as an absolute value."),
  tolerance: z
    .number()
    .min(0)
    .optional()
    .describe("The residual that ends a step's solve. By default 0; the paper's is 0.001 for a CNN, else 0.0005."),
  relativeTolerance: z.number().min(0).default(0.01).describe('The same, as a share of the gradient.'),
  precondition: z.boolean().default(true).describe("Scale the solve by each input's energy, so that few products do."),
});

type Options = z.output<typeof options>;
type Settings = Required<Options>;

const BY_PRESET = {
  laptop: { horizon: 3, passes: 1, tolerance: 0 },
  convolutional: { horizon: 40, passes: 3, tolerance: 1e-3 },
  transformer: { horizon: 3, passes: 1, tolerance: 5e-4 },
};
const USUAL_BATCH = { tokens: 4096, images: 128 };
/** Of the mean, added to each input's energy, so that a nearly dead input gets no huge step. */
const ENERGY_FLOOR = 0.01;

function settingsOf(
  given: Options,
  { layers, samples, length }: Pick<JobSize, 'layers' | 'samples' | 'length'>,
): Settings {
  const kind = layers.some(({ role }) => role === 'conv') ? 'convolutional' : 'transformer';
  const usual = BY_PRESET[given.preset === 'paper' ? kind : 'laptop'];
  // Equal batches, so that few samples are left over.
  const steps = Math.ceil(samples / (length ? Math.ceil(USUAL_BATCH.tokens / length) : USUAL_BATCH.images));
  return {
    ...given,
    horizon: given.horizon ?? usual.horizon,
    passes: given.passes ?? usual.passes,
    tolerance: given.tolerance ?? usual.tolerance,
    batchSize: Math.min(samples, given.batchSize ?? Math.floor(samples / steps)),
  };
}

function cost(size: JobSize, given: Options): Cost {
  const { horizon, passes, cgIterations, batchSize } = settingsOf(given, size);
  // A block counts about four operations. A product is three or four passes over them, and the rest of a step eight.
  const share = Math.min(size.blocks, (horizon + 1) / 4) / size.blocks;
  const perSample = size.layers.length * passes * (8 + 3 * cgIterations) * 0.6 * share * size.forwardFlops;
  const widest = Math.max(...size.layers.flatMap(({ rows, cols }) => [rows, cols]));
  const heldPerSample = size.length ? 32 * (horizon + 1) * size.length * widest : (share * size.forwardFlops) / 10;
  return { flops: size.samples * (perSample + size.forwardFlops), bytes: 4 * size.weights + batchSize * heldPerSample };
}

/** Divides each column by the energy of its input, which the Hessian's diagonal follows. */
function byInputEnergy({ model }: ModelJob<Options>, unit: readonly number[]): NewtonSettings['precondition'] {
  const factors = unit.map((layer) =>
    model.statistics(layer).map(({ diagonal }) => {
      const mean = diagonal.reduce((sum, energy) => sum + energy, 0) / diagonal.length;
      return diagonal.map((energy) => 1 / (energy / (mean || 1) + ENERGY_FLOOR));
    }),
  );
  return (residual) =>
    residual.map((part, at) => {
      const own = copyOf(part);
      for (const [group, each] of factors[at].entries())
        scaleColumnsInPlace(groupOfRows(own, group, factors[at].length), each);
      return own;
    });
}

async function run(job: ModelJob<Options>): Promise<Compressed[]> {
  const { model, layers } = job;
  const settings = settingsOf(job.options, { layers, samples: model.training.length, length: model.length });
  const results = layers.map(({ previous }) => ({
    core: copyOf((previous as Compressed).core),
    mask: previous?.mask as Mask,
  }));
  // A layer stays dense until its turn.
  const weights: Matrix[] = layers.map(({ weight }) => weight);
  const batches = range(Math.floor(model.training.length / settings.batchSize)).map((index) =>
    batchAt(model.training, settings.batchSize, index),
  );
  const states = new Map<number, BlockState>();
  for (const batch of batches) states.set(batch[0], await model.enter(batch));

  const units = model.units();
  for (const [done, unit] of units.entries()) {
    for (let [first, state] of states) {
      while (state.block < layers[unit[0]].block) state = await model.advance(state, weights);
      states.set(first, state);
    }
    const point = unit.map((layer) => results[layer].core);
    const kept = unit.map((layer) => results[layer].mask.kept);
    for (const layer of unit) weights[layer] = results[layer].core;
    const objectiveOn = model.horizon(unit, settings.horizon);
    const monitor = partOf(job.monitor, done / units.length, (done + 1) / units.length);
    const precondition = settings.precondition ? byInputEnergy(job, unit) : undefined;
    const loop = {
      iterations: settings.passes * batches.length,
      batchSize: settings.batchSize,
      learningRate: 1,
      fixedBatches: true,
      monitor,
    };
    let newton: NewtonStep;
    const finished = await train(job, loop, {
      async measure({ batch, index, total }) {
        const objective = await objectiveOn(states.get(batch[0]) as BlockState, weights);
        const tick = (): void => monitor.progress(index / total, `Layer ${done + 1} of ${units.length}`);
        newton = await newtonStep(objective, point, kept, { ...settings, precondition, tick });
        return { loss: newton.loss, gradients: [] };
      },
      optimizer: {
        state: point.map(({ data }) => data),
        step() {
          for (const [at, { data }] of point.entries()) data.set(newton.point[at].data);
        },
      },
    });
    if (!finished) break;
  }
  return results;
}

export const snows = defineModelMethod({
  id: 'snows',
  title: 'SNOWS',
  summary:
    'Tunes the kept weights of any mask by Newton steps, so that the operations after each layer keep their outputs.',
  kind: 'refine',
  patterns: [],
  settings: { pattern: null },
  options,
  paper: { cgIterations: 500, relativeTolerance: 0, precondition: false },
  accepts: ['mask'],
  requires: ['mask'],
  iterative: true,
  needs: (request) => (request.options.precondition ? 'norms' : 'weights'),
  runs: () => 'gradients',
  start: (request) => ({ methods: [request.options.preset === 'paper' ? 'magnitude' : 'sparsegpt'] }),
  produces: () => [],
  cost: (size, request) => cost(size, request.options),
  run: async (job) => ({ results: await run(job) }),
});
