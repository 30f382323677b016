// Layer-wise methods tried side by side on one layer. Each trial is an ordinary step, so applying it finds it cached.

import { InputError } from '../../base/errors';
import { type Monitor, partOf } from '../../base/monitor';
import { METHODS } from '../../methods/table';
import type { CompareRequests, Setting, Trial, Trials } from '../../protocol/compare';
import { describeSetting } from '../../protocol/format';
import { type Step, stepSchema } from '../../protocol/recipe';
import type { Handle, MethodInfo } from '../../protocol/reports';
import { describeMethod } from '../describe';
import type { Plan } from '../export/exporter';
import { jobsOf } from '../footprint';
import { isSolved, runLayerStep, type StoredReport } from '../layer-step';
import { type PlannedStep, planStep } from '../plan';
import { Shares } from '../progress';
import { validated } from '../recipe-file';
import { reportKeyOf, scheduleStep } from '../schedule';
import { secondsFor } from '../speed';
import { calibrate, prepareSource, withLayersOnTheWay } from '../statistics/cached';
import { workspaceFor } from '../statistics/widened';
import { appliedBefore } from '../working';
import type { Workspace } from '../workspace';
import { maskOverlap } from './overlap';

/** Of the progress, where the layer's inputs are still to be gathered. */
const CALIBRATION_SHARE = 0.3;

interface Candidate {
  readonly trial: Trial;
  readonly planned: PlannedStep;
}

/** A method takes a setting if it reads all of it, and would not prune unasked. */
function takes({ settings: reads, patterns }: MethodInfo, { pattern, sparsity, ...others }: Setting): boolean {
  if (Object.entries(others).some(([key, value]) => value !== undefined && !(key in reads))) return false;
  if (pattern === undefined && sparsity === undefined) return !reads.pattern;
  return patterns.some((kind) => (kind === 'n:m') === (pattern !== undefined));
}

/** A method that has nothing to set but its rank, as one that refits an earlier result, is tried as it is. */
function settingsFor(method: MethodInfo, settings: readonly Setting[]): readonly Setting[] {
  const taken = settings.filter((setting) => takes(method, setting));
  const follows = method.kind === 'refine' && !method.settings.pattern;
  return taken.length === 0 && follows ? [{}] : taken;
}

function listCandidates(
  { model, source }: Workspace,
  { tensor, settings }: CompareRequests['compareMethods']['params'],
  outcome: Plan,
): { candidates: Candidate[]; refused: Trials['refused'] } {
  const before = outcome.get(tensor)?.parts ?? [];
  const candidates: Candidate[] = [];
  const refused: Trials['refused'] = [];
  for (const method of METHODS.map(describeMethod)) {
    if (method.scope === 'model' || !method.requires.every((part) => before.some((has) => has === part))) continue;
    for (const setting of settingsFor(method, settings)) {
      const fromDense = before.length === 0 || undefined;
      const step: Step = { ...setting, methods: [method.id], layers: [tensor], inputs: 'dense', fromDense };
      const names = { title: method.title, setting: describeSetting(setting) };
      validated(stepSchema, step, `The setting ${names.setting}`);
      try {
        const planned = planStep(model, step, source, new Map(outcome));
        const id = `${method.id} ${names.setting}`.trim();
        candidates.push({ planned, trial: { id, ...names, step, estimatedSeconds: 0 } });
      } catch (error) {
        if (!(error instanceof InputError)) throw error;
        const reason = error.message.replace(`Cannot compress ${tensor}: `, '');
        refused.push({ title: `${names.title} ${names.setting}`.trim(), reason });
      }
    }
  }
  return { candidates, refused };
}

export async function compareMethods(
  workspace: Workspace,
  request: CompareRequests['compareMethods']['params'],
  monitor: Monitor,
  onChange: (trials: Trials) => void,
): Promise<Trials> {
  const { model, cache } = workspace;
  const tensor = model.tensor(request.tensor);
  const applied = await appliedBefore(workspace, request.recipe.steps, monitor);
  const { candidates, refused } = listCandidates(workspace, request, applied.outcome);
  const basis = applied.results;
  const calibrates = candidates.some(({ planned }) => planned.inputs);
  if (calibrates) await prepareSource(workspace, monitor);

  const earlier = applied.layers.find(({ name }) => name === tensor.name);
  const record = (trial: Trial, result: Handle): readonly string[] => {
    const { state, warnings } = cache.get<StoredReport>(reportKeyOf(result)) as StoredReport;
    const { curve: _curve, ...figures } = state;
    // A result's time includes that of the steps which it builds on.
    trial.state = { ...figures, seconds: figures.seconds - ((!trial.step.fromDense && earlier?.seconds) || 0) };
    return warnings;
  };
  const entries = candidates.map(({ trial, planned }) => {
    const passes = scheduleStep(workspaceFor(workspace, planned), planned, new Map(basis));
    const [job] = passes.flatMap(jobsOf);
    trial.estimatedSeconds = secondsFor(job.flops);
    if (isSolved(workspace, job)) record(trial, job.key);
    return { trial, planned, job };
  });
  const trials = entries.map(({ trial }) => trial);
  const snapshot = (running?: string): Trials => {
    const masked = trials.flatMap(({ id, state }) => (state?.parts.includes('mask') ? [{ id, ...state }] : []));
    const results = masked.map(({ result }) => result);
    return {
      trials,
      refused,
      running,
      overlap: { ids: masked.map(({ id }) => id), shares: maskOverlap(cache, results) },
    };
  };

  // The quick ones first, so that there is soon something to see.
  const waiting = entries
    .filter(({ trial }) => !trial.state && request.run?.includes(trial.id))
    .sort((a, b) => a.job.flops - b.job.flops);
  const gathers = waiting.some(({ job }) => job.statistics !== undefined && !cache.has(job.statistics));
  const from = gathers ? CALIBRATION_SHARE : 0;
  if (gathers) await calibrate(workspace, withLayersOnTheWay(workspace, [tensor]), partOf(monitor, 0, from));
  const flops = waiting.reduce((sum, { job }) => sum + job.flops, 0);
  const shares = new Shares(partOf(monitor, from, 1), flops);
  for (const { trial, planned, job } of waiting) {
    onChange(snapshot(trial.id));
    const label = `${trial.title} ${trial.setting}`.trim();
    const part = shares.next(job.flops, label);
    const solving = { ...part, progress: (fraction: number) => part.progress(fraction), shouldStop: () => false };
    try {
      await runLayerStep(workspace, planned, new Map(basis), solving);
      for (const warning of record(trial, job.key)) monitor.warn(warning);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      trial.failure = error.message;
    }
  }
  return snapshot();
}
