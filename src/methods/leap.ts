// LEAP (Mozaffari, Hourri, Rastegari and Najibi, 2026): one noisy sigmoid gate per weight, under one density budget.
// The noise, the start and the weight term are those of the authors' code. As printed, they leave the mask where it is.
import * as z from 'zod';
import { countKept, dot } from '../linalg/elementwise';
import {
  applyGatesInto,
  type GateForces,
  type GateSums,
  type Gates,
  keepHighest,
  keepPositive,
  pullBackGates,
} from '../linalg/gates';
import { type Matrix, zerosLike } from '../linalg/matrix';
import { favourKeptInPlace, noiseMatrix } from '../linalg/noise';
import { frozenResults, LEARNED_MASK, PRUNERS, shortRunRate, startOption, warnIfHardlyChanged } from './learned-mask';
import { HALF_SPARSE, patternOf } from './method';
import { shareOf, sparsityIn } from './pattern';
import { type Learner, seedFor, train } from './training/loop';
import { defineModelMethod, type ModelJob } from './training/method';
import { adamW } from './training/optimizers';
import { loopOptions, sampledWindowsOption, teacherShareOption, trainingCost } from './training/options';
import { cosine, warmedUp } from './training/schedules';

const START_DEVIATION = 0.014;
const WARM_UP_STEPS = 5;

const positive = z.number().positive();
const atLeastZero = z.number().min(0);

const options = z.object({
  ...loopOptions(300),
  learningRate: positive.optional().describe('The peak rate. By default 2 / iterations, and at most 0.02.'),
  start: startOption([...PRUNERS, 'none'], 'wanda'),
  startStrength: atLeastZero.default(3).describe('How many standard deviations the starting mask moves each logit.'),
  alphaStart: positive.default(25).describe('The factor of the logits, at first.'),
  alphaEnd: positive.default(350).describe('The factor of the logits, at the end.'),
  tauStart: positive.default(4).describe("The gates' temperature, at first."),
  tauEnd: positive.default(0.05).describe("The gates' temperature, at the end."),
  densityPenalty: atLeastZero.default(7).describe('λ1, on the distance of the mean gate from the budget.'),
  weightReward: atLeastZero.default(10).describe('λ2, on the norm of the kept weights. It falls to 0.'),
  budget: z.enum(['model', 'block']).default('model').describe('One budget for all layers, or one for each block.'),
  exactBudget: z.boolean().default(true).describe('Keep the highest logits up to the budget, not the positive ones.'),
  hardGates: z.boolean().default(false).describe('Run the model on rounded gates. The paper finds this unstable.'),
  teacherShare: teacherShareOption(1),
  sampledWindows: sampledWindowsOption,
});

type LeapJob = ModelJob<z.output<typeof options>>;

const total = (values: readonly number[]): number => values.reduce((sum, value) => sum + value, 0);

/** The layers that share each budget, and how many weights they hold. */
function budgetsOf({ layers, options }: LeapJob): { members: number[]; count: number }[] {
  const keys = layers.map(({ block }) => (options.budget === 'block' ? block : 0));
  return [...new Set(keys)].map((key) => {
    const members = [...keys.keys()].filter((at) => keys[at] === key);
    return { members, count: total(members.map((at) => layers[at].weight.data.length)) };
  });
}

/** λ1 |density − ρ| − λ2 (1 − f) Σ ‖W · m‖ / Σ ‖W‖, and what its gradient adds to each layer's gates. */
function penalty(
  job: LeapJob,
  sums: readonly GateSums[],
  denseNorms: number,
  progress: number,
): { value: number; forces: GateForces[] } {
  const { densityPenalty, weightReward } = job.options;
  const reward = (weightReward * (1 - progress)) / (denseNorms || 1);
  const norms = sums.map(({ squares }) => Math.sqrt(squares));
  const forces: GateForces[] = [];
  let value = -reward * total(norms);
  for (const { members, count } of budgetsOf(job)) {
    const excess = total(members.map((at) => sums[at].open)) / count - (1 - sparsityIn(patternOf(job)));
    value += densityPenalty * Math.abs(excess);
    const push = (densityPenalty * Math.sign(excess)) / count;
    for (const at of members) forces[at] = { push, pull: norms[at] > 0 ? reward / norms[at] : 0 };
  }
  return { value, forces };
}

/** The whole loss at a step, and its gradient for the logits. */
export function gatedLoss(job: LeapJob, logits: readonly Matrix[]): Learner['measure'] {
  const { layers, options } = job;
  const gated = logits.map((layer) => zerosLike(layer));
  const denseNorms = total(layers.map(({ weight }) => Math.sqrt(dot(weight, weight))));
  return async (step) => {
    const progress = step.index / step.total;
    const gates = layers.map(
      (_, at): Gates => ({
        alpha: options.alphaStart + (options.alphaEnd - options.alphaStart) * progress,
        tau: options.tauStart + (options.tauEnd - options.tauStart) * progress,
        noise: { law: 'logistic', key: seedFor(step.seed, at) },
        hard: options.hardGates,
      }),
    );
    const sums = layers.map(({ weight }, at) => applyGatesInto(gated[at], weight, logits[at], gates[at]));
    const { value, forces } = penalty(job, sums, denseNorms, progress);
    const { loss, gradients } = await job.model.gradients(gated, step.batch, { teacherShare: options.teacherShare });
    for (const [at, { weight }] of layers.entries())
      pullBackGates(gradients[at], weight, logits[at], gates[at], forces[at]);
    return { loss: loss + value, gradients };
  };
}

function startingLogits({ layers, options, seed }: LeapJob): Matrix[] {
  return layers.map((layer, at) => {
    const logits = noiseMatrix(layer, { law: 'normal', key: seedFor(seed, ~at) }, START_DEVIATION);
    const shift = options.startStrength * Math.sqrt(dot(logits, logits) / logits.data.length);
    return layer.previous?.mask ? favourKeptInPlace(logits, layer.previous.mask.kept, shift, -shift) : logits;
  });
}

/** Not in the paper, whose density ends only near its budget. */
function masksOnBudget(job: LeapJob, logits: readonly Matrix[]): Uint8Array[] {
  return budgetsOf(job).flatMap(({ members, count }) =>
    keepHighest(
      members.map((at) => logits[at]),
      shareOf(sparsityIn(patternOf(job)), count),
    ),
  );
}

export const leap = defineModelMethod({
  ...LEARNED_MASK,
  id: 'leap',
  title: 'LEAP',
  summary: "Learns an unstructured mask from the whole model's loss, with one budget for all layers.",
  patterns: ['unstructured'],
  settings: { pattern: HALF_SPARSE },
  options,
  paper: { iterations: 2000, batchSize: 256, exactBudget: false, teacherShare: 0 },
  needs: () => 'weights',
  runs: () => 'gradients',
  cost: (size, { options }) => trainingCost(size, options, { flopsPerWeight: 650, copies: 5 }),
  async run(job) {
    const { options } = job;
    const logits = startingLogits(job);
    const learningRate = options.learningRate ?? shortRunRate(options.iterations);
    const schedule = warmedUp(Math.min((WARM_UP_STEPS + 0.5) / options.iterations, 0.25), cosine());
    await train(
      job,
      { ...options, learningRate, schedule, clipNorm: 1 },
      { optimizer: adamW(logits, { beta2: 0.95 }), measure: gatedLoss(job, logits) },
    );
    const open = keepPositive(logits);
    job.note('learnedDensity', total(open.map(countKept)) / total(open.map(({ length }) => length)));
    const masks = options.exactBudget ? masksOnBudget(job, logits) : open;
    warnIfHardlyChanged(job, masks, 'Raise iterations, or lower startStrength.');
    return { results: frozenResults(job, masks, { kind: 'unstructured' }), scores: logits };
  },
});
