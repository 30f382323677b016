// SUSI ("Scalable Semi-Structured Pruning via Differentiable Subset Sampling"): one logit per weight, trained through
// a relaxed draw of N out of M without replacement.
import * as z from 'zod';
import { zerosLike } from '../linalg/matrix';
import { favourKeptInPlace, noiseMatrix } from '../linalg/noise';
import { type Draw, drawSubsets, likeliestSubsets, pullBackSubsets, relaxSubsetsInto } from '../linalg/subsets';
import {
  frozenResults,
  groupsOf,
  LEARNED_MASK,
  maskedInto,
  nothingToChoose,
  PRUNERS,
  shortRunRate,
  startingGroups,
  startOption,
  warnIfHardlyChanged,
} from './learned-mask';
import { TWO_OF_FOUR } from './method';
import { seedFor, train } from './training/loop';
import { defineModelMethod } from './training/method';
import { adamW } from './training/optimizers';
import { loopOptions, sampledWindowsOption, teacherShareOption, trainingCost } from './training/options';
import { cosine } from './training/schedules';

const START_DEVIATION = 0.01;

const positive = z.number().positive();

// The paper's final temperatures would freeze a short run's mask within its first steps.
const options = z.object({
  ...loopOptions(300),
  learningRate: positive.optional().describe('It falls to a tenth. By default 2 / iterations, and at most 0.02.'),
  start: startOption([...PRUNERS, 'none'], 'wanda'),
  startBonus: z.number().min(0).default(0.3).describe('Added to the logits that the starting mask keeps.'),
  tauStart: positive.default(1).describe('The temperature of the relaxation, at first.'),
  tauEnd: positive.default(0.5).describe('The temperature of the relaxation, once annealed.'),
  lambdaStart: positive.default(0.1).describe('The logits are divided by this before noise is added, at first.'),
  lambdaEnd: positive.default(0.03).describe('The divisor of the logits, once annealed.'),
  annealingShare: positive.max(1).default(0.75).describe('The share of the steps over which both temperatures fall.'),
  straightThrough: z.boolean().default(false).describe('Run the model on hard draws. The paper finds this worse.'),
  teacherShare: teacherShareOption(1),
  sampledWindows: sampledWindowsOption,
});

/** Both fall geometrically, and then stay. */
export function temperaturesAt(
  progress: number,
  { tauStart, tauEnd, lambdaStart, lambdaEnd, annealingShare }: z.output<typeof options>,
): { tau: number; lambda: number } {
  const annealed = (from: number, to: number): number => from * (to / from) ** Math.min(1, progress / annealingShare);
  return { tau: annealed(tauStart, tauEnd), lambda: annealed(lambdaStart, lambdaEnd) };
}

export const susi = defineModelMethod({
  ...LEARNED_MASK,
  id: 'susi',
  title: 'SUSI',
  summary: "Learns an N:M mask from the whole model's loss, through a relaxed draw of each group's weights.",
  patterns: ['n:m'],
  settings: { pattern: TWO_OF_FOUR },
  options,
  paper: {
    iterations: 2000,
    batchSize: 256,
    start: 'none',
    tauEnd: 0.05,
    lambdaStart: 1,
    lambdaEnd: 0.002,
    teacherShare: 0,
  },
  needs: () => 'weights',
  runs: () => 'gradients',
  refuse: (_, request) => nothingToChoose(groupsOf(request)),
  cost: (size, request) =>
    trainingCost(size, request.options, { flopsPerWeight: 400 + 400 * groupsOf(request).keep, copies: 5 }),
  async run(job) {
    const { layers, options } = job;
    const groups = groupsOf(job);
    const logits = startingGroups(job, 'susi').map((start, at) => {
      const phi = noiseMatrix(layers[at], { law: 'normal', key: seedFor(job.seed, ~at) }, START_DEVIATION);
      // The warm start is not in the paper, which begins at a random mask.
      return start ? favourKeptInPlace(phi, start, options.startBonus) : phi;
    });
    const masked = logits.map((phi) => zerosLike(phi));
    const learningRate = options.learningRate ?? shortRunRate(options.iterations);
    await train(
      job,
      { ...options, learningRate, schedule: cosine(0.1) },
      {
        optimizer: adamW(logits, { beta2: 0.95, weightDecay: 0.05 }),
        async measure({ index, total, batch, seed }) {
          const { tau, lambda } = temperaturesAt(index / total, options);
          // Section 4.2.3: λ divides the logits, and not the noise.
          const draws = layers.map(
            (_, at): Draw => ({ groups, scale: 1 / lambda, noise: { law: 'gumbel', key: seedFor(seed, at) } }),
          );
          for (const [at, { weight }] of layers.entries()) {
            if (options.straightThrough) maskedInto(masked[at], weight, drawSubsets(logits[at], draws[at]));
            else relaxSubsetsInto(masked[at], weight, logits[at], draws[at], tau);
          }
          const measured = await job.model.gradients(masked, batch, { teacherShare: options.teacherShare });
          for (const [at, { weight }] of layers.entries()) {
            pullBackSubsets(measured.gradients[at], weight, logits[at], draws[at], tau);
          }
          return measured;
        },
      },
    );
    const masks = logits.map((phi) => likeliestSubsets(phi, groups));
    warnIfHardlyChanged(job, masks, 'Raise iterations, or lower startBonus.');
    return { results: frozenResults(job, masks, groups), scores: logits };
  },
});
