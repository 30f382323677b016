// A fit to few tokens learns them by heart. With time to spare, it also gets text that the dense model writes.
import type { Step } from '../../protocol/recipe';
import { type Rung, usualDamping } from './ladder';
import type { Trials } from './trials';

/** With this many tokens for each input of the widest layer, more add little. */
const ENOUGH_TOKENS_PER_INPUT = 64;
/** Of the time left. Distillation gets the rest. */
const SHARE = 0.4;
/** A sampled token lowers the damping as much as this share of a real one. */
const WORTH = 0.5;

/** The rung's step on a wider calibration; undefined if that is not needed, not possible, or not worth starting. */
export async function widenedStep(trials: Trials, rung: Rung, widestInput: number): Promise<Step | undefined> {
  const { model, source } = trials.workspace;
  if (!rung(1).methods.includes('kronecker') || !source.runsModel || !model.network().decoder) return undefined;
  const { count, length } = source.samples as { count: number; length: number };
  const stepOf = (windows: number): Step => {
    const step = rung(usualDamping(widestInput, (count + WORTH * windows) * length));
    return { ...step, options: { ...step.options, sampledCalibration: windows } };
  };
  const most = Math.ceil((ENOUGH_TOKENS_PER_INPUT * widestInput) / length) - count;
  const least = Math.ceil(count / 2);
  if (most < least) return undefined;
  const plain = await trials.secondsIfPossible([stepOf(0)]);
  const secondsEach = ((await trials.secondsIfPossible([stepOf(most)])) - plain) / most;
  const windows = Math.min(most, Math.floor((SHARE * trials.secondsLeft - plain) / secondsEach));
  return windows >= least ? stepOf(windows) : undefined;
}
