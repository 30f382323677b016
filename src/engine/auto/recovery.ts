// Spends what is left of the budget on distillation, over text that the dense model writes where it can.
import type { Step } from '../../protocol/recipe';
import { trainingDataOf } from '../training/data';
import type { Trials } from './trials';

/** Fewer steps than this do no good. */
const LEAST_ITERATIONS = 40;
/** With data that cannot be added to, more epochs only overfit. */
const MOST_EPOCHS = 20;
/** Sampled text is seen about this many times. Writing a window costs about half as much as learning from it. */
const SAMPLED_EPOCHS = 1.5;
const MOST_SAMPLED_TOKENS = 4e6;
const BATCH = { tokens: 1024, images: 32 };
/** Of the time left: for a short run that shows the pace, and for the run itself. */
const SHARES = { pilot: 0.04, run: 0.95 };

/** Undefined if there is no time for it, or if it cannot follow `start`. */
export async function recoveryAfter(trials: Trials, start: Step): Promise<Step | undefined> {
  const { workspace } = trials;
  const base: Step = { methods: ['distill'], layers: start.layers, seed: start.seed, revertIfWorse: true };
  const endSeconds = await trials.secondsIfPossible([start, { ...base, options: { iterations: 1 } }]);
  if (endSeconds > trials.secondsLeft) return undefined;

  const { samples, training } = await trainingDataOf(workspace);
  const { length } = samples;
  const batchSize = Math.min(training.length, length ? Math.ceil(BATCH.tokens / length) : BATCH.images);
  const writes = length !== undefined && workspace.model.network().decoder !== undefined;
  const stepOf = (iterations: number): Step => {
    const lacking = Math.ceil((iterations * batchSize) / SAMPLED_EPOCHS) - training.length;
    const sampledWindows = writes ? Math.max(0, Math.min(lacking, Math.floor(MOST_SAMPLED_TOKENS / length))) : 0;
    return { ...base, options: { iterations, batchSize, ...(sampledWindows > 0 ? { sampledWindows } : {}) } };
  };
  const most = writes ? Number.POSITIVE_INFINITY : Math.ceil((MOST_EPOCHS * training.length) / batchSize);
  /** The time is close to linear in the iterations, so a few corrections find them. */
  async function iterationsIn(seconds: number): Promise<number> {
    const fixed = await trials.secondsIfPossible([start, stepOf(1)]);
    let iterations = LEAST_ITERATIONS;
    for (let round = 0; round < 3 && iterations >= LEAST_ITERATIONS; round++) {
      const varying = (await trials.secondsIfPossible([start, stepOf(iterations)])) - fixed;
      iterations = Math.min(most, Math.floor((iterations * (seconds - fixed)) / varying));
    }
    return iterations;
  }

  const pilot = await iterationsIn(SHARES.pilot * trials.secondsLeft);
  if (pilot >= LEAST_ITERATIONS && pilot < most) await trials.run('Timing', [start, stepOf(pilot)], endSeconds);
  const iterations = await iterationsIn(SHARES.run * trials.secondsLeft);
  if (!(iterations >= LEAST_ITERATIONS)) return undefined;
  const step = stepOf(iterations);
  const { stopAfter } = await trials.run('Distilling', [start, step], endSeconds);
  return { ...step, stopAfter };
}
