// The best one-shot step that fits the budget, with its damping tried on held-out samples.

import type { Samples } from '../../data/samples';
import type { ModelTensor } from '../../models/model';
import type { Step } from '../../protocol/recipe';
import { allocates } from '../budget/pins';
import { divergenceOf } from '../divergence';
import { forwardFlopsOf } from '../forward-flops';
import { secondsFor } from '../speed';
import { Stream } from '../stream';
import { type TrainingData, tensorsOf, trainingDataOf } from '../training/data';
import { DENSE, type Handles } from '../weights';
import { quickestOf, type Rung, usualDamping } from './ladder';
import type { Trials } from './trials';
import { widenedStep } from './widening';

/** For data that does not say how many positions reach a layer. */
const USUAL_TOKENS = 16_384;
/**
 * The other dampings to try, as multiples of the usual one, each with the gain that it has to show. Held-out samples come from
 * the calibration's own source, so they go easy on a fit that is too close to it.
 */
const CANDIDATES = [
  { factor: 2.5, gain: 0.01 },
  { factor: 0.4, gain: 0.06 },
];
/** Of the budget, for each trial. */
const TRIAL_SHARE = 0.07;
/** In one block alone, no layer has damage from upstream to repair. */
const LEAST_TRIAL_BLOCKS = 2;

/** A first choice that only just fits is often given up after its trial, whose time is then lost. */
const FIRST_SHARE = 0.95;

async function bestRung(trials: Trials, ladder: readonly Rung[], damping: number, share = 1): Promise<Rung> {
  // Past the deadline, a result that a trial has left in the cache is still better than the quickest, and as quick.
  const room = Math.max(0, share * trials.secondsLeft);
  for (const rung of ladder) if ((await trials.secondsIfPossible([rung(damping)])) <= room) return rung;
  return ladder[ladder.length - 1];
}

/** The layers of as many leading blocks as a trial has time for. An allocation is among all layers, so it takes all. */
async function trialLayers(trials: Trials, step: Step, layers: readonly ModelTensor[]): Promise<Step['layers']> {
  const inputs = trials.workspace.source.inputsOf(layers);
  const stages = [...new Set(inputs.map(({ stage }) => stage))];
  const leading = (count: number): Step['layers'] =>
    count >= stages.length || allocates(step)
      ? step.layers
      : inputs.flatMap(({ stage, layers: own }) => (stage < stages[count] ? own.map(({ name }) => name) : []));
  const whole = await trials.secondsFor([step]);
  const room = Math.min(TRIAL_SHARE * trials.budget, (trials.secondsLeft - whole) / (2 * CANDIDATES.length));
  return leading(Math.max(LEAST_TRIAL_BLOCKS, Math.floor((stages.length * room) / whole)));
}

/** Gives the divergence of results from the dense model on the held-out samples. */
function judge(
  { workspace, monitor }: Trials,
  { samples, heldOut }: TrainingData,
): (results: Handles) => Promise<number> {
  const { model, cache } = workspace;
  const batch: Samples['batch'] = (start, end) => tensorsOf(samples, heldOut.slice(start, end));
  const stream = (): Stream => new Stream(model, cache, { ...samples, count: heldOut.length, batch });
  // It stays behind the last block, so only its head runs again.
  const dense = stream();
  const measure = model.network().task === 'encoder' ? 'distance' : 'kl';
  return (results) =>
    divergenceOf(measure, stream().output(results, monitor), dense.output(DENSE, monitor)[Symbol.asyncIterator]());
}

/** The first trial shows this machine's pace, and costs nothing if its damping wins: its layers are then cached. */
async function triedDamping(
  trials: Trials,
  rung: Rung,
  usual: number,
  layers: readonly ModelTensor[],
): Promise<number> {
  const { workspace } = trials;
  if (!rung(usual).options || !workspace.source.runsModel) return usual;
  const data = await trainingDataOf(workspace);
  const tried = await trialLayers(trials, rung(usual), layers);
  const trialOf = (damping: number): Step[] => [{ ...rung(damping), layers: tried }];
  const divergenceFor = judge(trials, data);
  const judgeSeconds = secondsFor(data.heldOut.length * forwardFlopsOf(workspace.model, data.samples.length));
  const { results } = await trials.run('Trying dampings', trialOf(usual));
  let best: { damping: number; divergence?: number } = { damping: usual };
  for (const { factor, gain } of CANDIDATES) {
    const damping = factor * usual;
    const judging = (best.divergence === undefined ? 3 : 1) * judgeSeconds;
    const seconds = judging + (await trials.secondsFor(trialOf(damping))) + (await trials.secondsFor([rung(usual)]));
    if (seconds > trials.secondsLeft || data.heldOut.length === 0 || best.damping !== usual) break;
    best.divergence ??= await divergenceFor(results);
    const divergence = await divergenceFor((await trials.run('Trying dampings', trialOf(damping))).results);
    if (divergence < (1 - gain) * best.divergence) best = { damping, divergence };
  }
  return best.damping;
}

export async function chooseOneShot(trials: Trials, ladder: readonly Rung[]): Promise<Step> {
  // The quickest step is refused for whatever is wrong with the request itself.
  const { layers } = trials.plan([quickestOf(ladder)]).at(-1) as { layers: readonly ModelTensor[] };
  const { source } = trials.workspace;
  const tokens = (source.unavailable ? undefined : source.tokens) ?? USUAL_TOKENS;
  const widestInput = Math.max(...layers.map(({ cols }) => cols));
  const usual = usualDamping(widestInput, tokens);
  const rung = await bestRung(trials, ladder, usual, FIRST_SHARE);
  // More text does more for the fit than the time of the trials would.
  const widened = await widenedStep(trials, rung, widestInput);
  if (widened) return widened;
  const damping = await triedDamping(trials, rung, usual, layers);
  // The trials have shown this machine's pace, and have taken their time.
  return (await bestRung(trials, ladder.slice(ladder.indexOf(rung)), damping))(damping);
}
