// Names a whole-model method's run and its results by their causes, and estimates what it takes.

import type { Cost } from '../../methods/method';
import type { JobSize } from '../../methods/training/method';
import type { PlacedLayer } from '../../methods/training/model';
import type { ModelTensor } from '../../models/model';
import type { Handle } from '../../protocol/reports';
import { keyOf } from '../cache';
import { forwardFlopsOf, trainingFlopsOf } from '../forward-flops';
import type { StoredReport } from '../layer-step';
import { fingerprintOf } from '../open-models';
import { type PlannedStep, shapeOf } from '../plan';
import { byStage, reportKeyOf } from '../schedule';
import { gramBytesOf } from '../statistics/source';
import { DENSE, type Handles } from '../weights';
import type { Workspace } from '../workspace';
import { trainingDataOf } from './data';
import type { ModelLink } from './phases';
import { type SampledData, withSampledText } from './sampled';
import { TEACHER_BYTES } from './teacher';
import { HELD_BYTES } from './training-model';

/** The activations that a backward pass keeps, and those of the block at hand, at their largest. */
const ACTIVATION_BYTES = 1.2e9;

/** How a run ended. It is stored last, so the results exist if it does. */
export interface Outcome {
  readonly warnings: readonly string[];
  /** The held-out losses, if the result's is above the start's. */
  readonly worse?: { readonly before: number; readonly after: number };
}

export interface Run extends ModelLink {
  /** In the order of their blocks. So is `placed`. */
  readonly tensors: readonly ModelTensor[];
  readonly placed: readonly PlacedLayer[];
  /** The results of all earlier steps and phases. */
  readonly before: Handles;
  readonly data: SampledData;
  /** Where its `Outcome` is stored. */
  readonly key: string;
  keyIfStopped(after: number): string;
}

export function resultKeyOf(runKey: string, layer: string): Handle {
  return keyOf('result', runKey, layer);
}

export function scoresKeyOf(result: Handle): Handle {
  return keyOf('scores', result);
}

export async function scheduleRun(
  workspace: Workspace,
  { step, chain, layers }: PlannedStep,
  results: Handles,
): Promise<Run> {
  const [{ method, request }] = chain as readonly ModelLink[];
  const ordered = workspace.source
    .inputsOf(layers)
    .flatMap(({ stage, layers: tensors }) => tensors.map((tensor) => ({ tensor, block: stage })));
  const names = ordered.map(({ tensor }) => tensor.name);
  const before = new Map([...results].filter(([name]) => !(step.fromDense && names.includes(name))));
  const sampled = { count: Number(request.options.sampledWindows ?? 0), seed: request.seed, teaches: true };
  const data = withSampledText(workspace, await trainingDataOf(workspace), sampled);
  const dataKey = [data.samples.fingerprint, data.samples.labels?.join(), data.training, data.heldOut];
  const keyIfStopped = (after?: number): string =>
    keyOf(
      'run',
      fingerprintOf(workspace.model),
      names,
      method.id,
      request,
      [...before.values()].sort(),
      dataKey,
      after,
    );
  return {
    method,
    request,
    tensors: ordered.map(({ tensor }) => tensor),
    placed: ordered.map(({ tensor, block }) => ({
      ...shapeOf(tensor),
      block,
      role: tensor.role,
      groups: tensor.groups,
    })),
    before,
    data,
    key: keyIfStopped(step.stopAfter),
    keyIfStopped,
  };
}

/** The run's outcome, if the cache holds it and all of its results and scores. */
export function cachedOutcome({ cache }: Workspace, { key, tensors }: Run): Outcome | undefined {
  const handles = tensors.map(({ name }) => resultKeyOf(key, name));
  const isWhole = (handle: Handle): boolean => {
    const state = cache.get<StoredReport>(reportKeyOf(handle))?.state;
    return (
      state !== undefined && cache.has(handle) && (state.scores !== scoresKeyOf(handle) || cache.has(state.scores))
    );
  };
  return handles.every(isWhole) ? cache.get<Outcome>(key) : undefined;
}

/** Leaves in `results` what the next step finds: the start, and the run's results unless it was `reverted`. */
export function enterResults(results: Map<string, Handle>, { tensors, before, key }: Run, reverted: boolean): void {
  for (const { name } of tensors) {
    if (!reverted) results.set(name, resultKeyOf(key, name));
    else if (!before.has(name)) results.delete(name);
  }
}

export interface RunCost extends Cost {
  /** The shares of `flops` that go to statistics which are not cached, and to the method itself. */
  readonly gatherFlops: number;
  readonly methodFlops: number;
  /** And to the text that the dense model writes. */
  readonly samplingFlops: number;
}

/** The layers that need the dense model's statistics: for the method, or to be scored, having no earlier result. */
export function layersToCalibrate({ method, request, tensors, before }: Run): ModelTensor[] {
  return tensors.filter(({ name }) => method.needs(request) !== 'weights' || !before.has(name));
}

export function costOfRun({ model, cache, source }: Workspace, run: Run): RunCost {
  const { method, request, placed, data } = run;
  const weights = placed.reduce((sum, { rows, cols }) => sum + rows * cols, 0);
  const { length } = data.samples;
  const forwardFlops = forwardFlopsOf(model, length);
  const blocks = model.network().blocks.length;
  const { teaching, gradient: gradientFlops } = trainingFlopsOf(model, length);
  const samples = data.training.length;
  const size: JobSize = { layers: placed, weights, blocks, samples, length, forwardFlops, gradientFlops };
  const own = method.cost(size, request);

  const missing = source.inputsOf(layersToCalibrate(run)).filter((input) => !cache.has(source.handleOf(input, DENSE)));
  const stages = byStage(missing);
  const gatherFlops = stages.reduce(
    (sum, inputs, at) => sum + source.cost(inputs, at === 0 ? 0 : stages[at - 1][0].stage + 1),
    0,
  );
  const { writingBytes = 0, stateBytes = 0 } = data.sampling ?? {};
  const written = Number(request.options.sampledWindows ?? 0);
  const teacherFlops = stateBytes > 0 ? 0 : written * teaching;
  const samplingFlops = data.sampling?.flopsLeft() ?? 0;
  const checkFlops = 2 * data.heldOut.length * forwardFlops;
  const scoreFlops = placed.reduce((sum, { rows, cols }) => sum + rows * cols * (2000 + 4 * cols), 0);

  const modelBytes = 4 * model.tensors.reduce((sum, { rows, cols }) => sum + rows * cols, 0);
  // The dense weights, and the earlier results with their masks.
  const layerBytes = (run.tensors.some(({ name }) => run.before.has(name)) ? 9 : 4) * weights;
  const heldBytes = Math.min(HELD_BYTES, modelBytes - 4 * weights);
  const passBytes = Math.min(ACTIVATION_BYTES + TEACHER_BYTES / 2, 200 * modelBytes);
  return {
    gatherFlops,
    samplingFlops,
    methodFlops: own.flops + teacherFlops,
    flops: gatherFlops + samplingFlops + own.flops + teacherFlops + checkFlops + scoreFlops,
    bytes:
      stateBytes +
      Math.max(own.bytes + layerBytes + heldBytes + passBytes, writingBytes) +
      Math.max(0, ...missing.map(gramBytesOf)),
  };
}
