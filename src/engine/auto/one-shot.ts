// The best one-shot step that fits the budget, with its damping tried on held-out samples.
import type { Samples } from '../../data/samples';
import type { ModelTensor } from '../../models/model';
import type { Step } from '../../protocol/recipe';
import { divergenceOf } from '../divergence';
import { Stream } from '../stream';
import { type TrainingData, tensorsOf, trainingDataOf } from '../training/data';
import { DENSE, type Handles } from '../weights';
import { quickestOf, type Rung, usualDamping } from './ladder';
import type { Trials } from './trials';

/** For data that does not say how many positions reach a layer. */
const USUAL_TOKENS = 16_384;
const DAMPING_FACTOR = 3;
/** Another damping has to beat the usual one by this share, since a few samples make a noisy judge. */
const CLEAR_GAIN = 0.03;
/** Of the budget, for each of the three trials. */
const TRIAL_SHARE = 0.07;
/** In one block alone, no layer has damage from upstream to repair. */
const LEAST_TRIAL_BLOCKS = 2;

async function bestRung(trials: Trials, ladder: readonly Rung[], damping: number): Promise<Rung> {
  for (const rung of ladder) if ((await trials.secondsIfPossible([rung(damping)])) <= trials.secondsLeft) return rung;
  return ladder[ladder.length - 1];
}

/** The layers of as many leading blocks as a trial has time for. Null if the budget has no room for trials. */
async function trialLayers(trials: Trials, step: Step, layers: readonly ModelTensor[]): Promise<Step['layers'] | null> {
  const inputs = trials.workspace.source.inputsOf(layers);
  const stages = [...new Set(inputs.map(({ stage }) => stage))];
  const leading = (count: number): Step['layers'] =>
    count >= stages.length
      ? step.layers
      : inputs.flatMap(({ stage, layers: own }) => (stage < stages[count] ? own.map(({ name }) => name) : []));
  const secondsFor = (count: number): Promise<number> => trials.secondsFor([{ ...step, layers: leading(count) }]);
  const [whole, first] = [await secondsFor(stages.length), await secondsFor(1)];
  // What the first block costs beyond the others is cached after one trial.
  const perBlock = stages.length > 1 ? (whole - first) / (stages.length - 1) : whole;
  // The judging takes about as long as two blocks in thirty.
  const room = Math.min(TRIAL_SHARE * trials.budget, (trials.secondsLeft - whole) / 4) - whole / 30;
  const count = Math.floor(room / perBlock);
  const shared = (step.allocate ?? 'uniform') !== 'uniform' && count < stages.length;
  return count >= Math.min(LEAST_TRIAL_BLOCKS, stages.length) && !shared ? leading(count) : null;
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
  if (tried === null || data.heldOut.length === 0) return usual;
  const divergenceFor = judge(trials, data);
  let best = { damping: usual, divergence: Number.POSITIVE_INFINITY };
  for (const damping of [usual, usual * DAMPING_FACTOR, usual / DAMPING_FACTOR]) {
    const { results } = await trials.run('Trying dampings', [{ ...rung(damping), layers: tried }]);
    const divergence = (await divergenceFor(results)) * (damping === usual ? 1 - CLEAR_GAIN : 1);
    if (divergence < best.divergence) best = { damping, divergence };
    if (best.damping !== usual || (await trials.secondsFor([rung(best.damping)])) > trials.secondsLeft) break;
  }
  return best.damping;
}

export async function chooseOneShot(trials: Trials, ladder: readonly Rung[]): Promise<Step> {
  // The quickest step is refused for whatever is wrong with the request itself.
  const { layers } = trials.plan([quickestOf(ladder)]).at(-1) as { layers: readonly ModelTensor[] };
  const { source } = trials.workspace;
  const tokens = (source.unavailable ? undefined : source.tokens) ?? USUAL_TOKENS;
  const usual = usualDamping(Math.max(...layers.map(({ cols }) => cols)), tokens);
  const rung = await bestRung(trials, ladder, usual);
  const damping = await triedDamping(trials, rung, usual, layers);
  // The trials have shown this machine's pace, and have taken their time.
  return (await bestRung(trials, ladder.slice(ladder.indexOf(rung)), damping))(damping);
}
