// Runs one whole-model method: trains, checks on held-out data, then scores and stores each layer.

import { type Monitor, partOf } from '../../base/monitor';
import { assertFinite } from '../../methods/chain';
import type { Trained } from '../../methods/training/method';
import type { TrainedLayer } from '../../methods/training/model';
import { formatFigure } from '../../protocol/format';
import type { Handle, LayerReport, LayerState } from '../../protocol/reports';
import type { StoredReport } from '../layer-step';
import type { PlannedStep } from '../plan';
import { Shares } from '../progress';
import { checkTraining } from '../room';
import { reportKeyOf } from '../schedule';
import { reportOn, thinned } from '../solve';
import { calibrate } from '../statistics/cached';
import { loadResult, loadStatistics } from '../stored';
import { DENSE, readWeight } from '../weights';
import type { Workspace } from '../workspace';
import { heldOutLosses, isUnmoved, maskChange } from './check';
import { Journal } from './journal';
import {
  cachedOutcome,
  costOfRun,
  enterResults,
  layersToCalibrate,
  type Outcome,
  type Run,
  resultKeyOf,
  scheduleRun,
  scoresKeyOf,
} from './schedule';
import { NetworkForTraining } from './training-model';

interface Finished extends Trained {
  readonly layers: readonly TrainedLayer[];
  /** One for each layer. */
  readonly notes: readonly LayerReport['notes'][];
  readonly curve: [number, number][];
  readonly seconds: number;
  readonly outcome: Outcome;
}

async function trainAndCheck(
  workspace: Workspace,
  run: Run,
  journal: Journal,
  outer: Monitor,
  methodShare: number,
): Promise<Finished> {
  const { method, request, tensors, before, data } = run;
  const layers = tensors.map(({ name }, at): TrainedLayer => {
    const handle = before.get(name);
    const previous = handle === undefined ? undefined : loadResult(workspace.cache, handle);
    return { ...run.placed[at], weight: readWeight(workspace.model, name), previous };
  });
  const warnings = new Set<string>();
  let last: Parameters<Monitor['progress']> = [0];
  const monitor: Monitor = {
    progress(...report) {
      last = report;
      outer.progress(...report);
    },
    loss: journal.loss,
    shouldStop: journal.shouldStop,
    warn: (message) => warnings.add(message),
  };
  const model = new NetworkForTraining(workspace, { tensors, layers, results: before, data }, () =>
    outer.progress(...last),
  );
  const notes = layers.map((): LayerReport['notes'] => ({}));
  const note = (key: string, value: number | string | undefined, layer?: number): void => {
    if (value !== undefined) for (const own of layer === undefined ? notes : [notes[layer]]) own[key] = value;
  };

  const started = performance.now();
  const trained = await method.run({
    ...request,
    layers,
    model,
    monitor: partOf(monitor, 0, methodShare, method.title),
    beginLoop: (state, steps) => journal.beginLoop(state, steps),
    note,
  });
  const seconds = (performance.now() - started) / 1000;
  const { results } = trained;
  for (const result of results) assertFinite(result, method.id);

  const { before: start, after } = (await heldOutLosses(model, layers, results, partOf(monitor, methodShare, 1))) ?? {};
  note('heldOutBefore', start);
  note('heldOutAfter', after);
  if (after === undefined)
    warnings.add('There is only one calibration sample, so the result was not checked on others.');
  if (method.patterns.length > 0) {
    for (const [at, layer] of layers.entries()) note('maskChanged', maskChange(layer, results[at]), at);
    if (layers.every((layer, at) => isUnmoved(layer, results[at])))
      warnings.add(`${method.id} returned its starting mask. Give it more iterations or a higher learning rate.`);
  }
  const worse = start !== undefined && after !== undefined && !(after <= start) ? { before: start, after } : undefined;
  return {
    ...trained,
    layers,
    notes,
    curve: thinned(journal.curve),
    seconds,
    outcome: { warnings: [...warnings], worse },
  };
}

/** A layer is scored with the statistics of its start, so that the two errors compare; else with the dense model's. */
async function store(workspace: Workspace, run: Run, key: string, finished: Finished, monitor: Monitor): Promise<void> {
  const { cache, source } = workspace;
  const starts = run.tensors.map(({ name }) => {
    const handle = run.before.get(name);
    return handle === undefined ? undefined : cache.get<StoredReport>(reportKeyOf(handle))?.state;
  });
  const inherited = starts.map((start) =>
    start?.statistics && cache.has(start.statistics) ? start.statistics : undefined,
  );
  await calibrate(
    workspace,
    run.tensors.filter((_, at) => !inherited[at]),
    partOf(monitor, 0, 0),
  );
  const weights = run.placed.reduce((sum, { rows, cols }) => sum + rows * cols, 0);
  for (const [at, tensor] of run.tensors.entries()) {
    monitor.progress(at / run.tensors.length, 'Scoring');
    const [start, result, scores] = [starts[at], finished.results[at], finished.scores?.[at]];
    const statistics = inherited[at] ?? source.handleOf(source.inputsOf([tensor])[0], DENSE);
    const handle = resultKeyOf(key, tensor.name);
    const state: LayerState = {
      ...reportOn(tensor, finished.layers[at].weight, result, loadStatistics(cache, statistics)),
      method: start ? `${start.method},${run.method.id}` : run.method.id,
      seconds: (start?.seconds ?? 0) + (finished.seconds * tensor.rows * tensor.cols) / weights,
      notes: finished.notes[at],
      curve: finished.curve,
      result: handle,
      statistics,
      // Scores stay with the mask that they chose.
      scores: scores ? scoresKeyOf(handle) : run.method.patterns.length === 0 ? start?.scores : undefined,
    };
    if (scores) cache.put(state.scores as Handle, scores);
    cache.put(handle, result);
    cache.put(reportKeyOf(handle), { state, warnings: [] } satisfies StoredReport);
  }
  cache.put(key, finished.outcome);
}

export interface StepEnd {
  /** Where the user stopped it early. */
  readonly stopAfter?: number;
  /** The warning that its result is worse than its start, unless the start was kept. */
  readonly worse?: string;
}

export async function runModelStep(
  workspace: Workspace,
  planned: PlannedStep,
  results: Map<string, Handle>,
  monitor: Monitor,
): Promise<StepEnd> {
  const run = await scheduleRun(workspace, planned, results);
  const journal = new Journal(workspace.cache, run.key, monitor, planned.step.stopAfter);
  let { key } = run;
  let outcome = cachedOutcome(workspace, run);
  if (!outcome) {
    const { flops, bytes, gatherFlops, samplingFlops, methodFlops } = costOfRun(workspace, run);
    checkTraining(bytes);
    const shares = new Shares(monitor, flops);
    await calibrate(workspace, layersToCalibrate(run), shares.next(gatherFlops));
    await run.data.sampling?.write(shares.next(samplingFlops));
    const rest = (flops - gatherFlops - samplingFlops - methodFlops) / 2;
    const finished = await trainAndCheck(
      workspace,
      run,
      journal,
      shares.next(methodFlops + rest),
      methodFlops / (methodFlops + rest),
    );
    if (journal.stoppedAt !== undefined) key = run.keyIfStopped(journal.stoppedAt);
    await store(workspace, run, key, finished, shares.next(rest));
    journal.clear();
    outcome = finished.outcome;
  }
  for (const warning of outcome.warnings) monitor.warn(warning);
  const reverted = outcome.worse !== undefined && planned.step.revertIfWorse === true;
  enterResults(results, { ...run, key }, reverted);
  if (!outcome.worse) return { stopAfter: journal.stoppedAt };
  const [before, after] = [outcome.worse.before, outcome.worse.after].map((loss) => formatFigure(loss));
  const worse = `${run.method.id} ended worse than it began: the loss on held-out data rose from ${before} to ${after}.`;
  monitor.warn(`${worse} ${reverted ? 'Its start was kept instead.' : 'With --revert-if-worse, its start is kept.'}`);
  return { stopAfter: journal.stoppedAt, worse: reverted ? undefined : worse };
}
