// The damage when one layer alone is compressed: its own error, or the change in the model's output.
import { InputError } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import type { Samples } from '../data/samples';
import { copyOf, type Matrix } from '../linalg/matrix';
import { denseOf } from '../methods/result';
import type { Step } from '../protocol/recipe';
import type { Sensitivity, SensitivityReport } from '../protocol/reports';
import { keyOf } from './cache';
import { describePattern } from './describe';
import { divergenceOf } from './divergence';
import { FisherProbe } from './fisher/saliency';
import type { Outcome } from './order';
import { flopsOfSolving, solvePasses } from './passes';
import { type PlannedStep, planStep } from './plan';
import { samplesFor } from './samples';
import { type LayerJob, pendingOf, scheduleStep } from './schedule';
import { secondsFor } from './speed';
import { prepareSource } from './statistics/cached';
import { Stream } from './stream';
import { DENSE } from './weights';
import type { Workspace } from './workspace';

/** The rest of the model runs once for every layer, so the thorough measure takes only this much of the data. */
const PROBE_TOKENS = 512;
const PROBE_IMAGES = 64;

/** Runs the model from a changed layer on, and compares its output with the dense one. */
class OutputProbe {
  private readonly stream: Stream;
  private dense?: Matrix[];

  constructor(
    private readonly workspace: Workspace,
    readonly samples: Samples,
  ) {
    const count = samples.length ? Math.ceil(PROBE_TOKENS / samples.length) : PROBE_IMAGES;
    this.stream = new Stream(workspace.model, workspace.cache, samples, 0, Math.min(count, samples.count));
  }

  async divergence(name: string, weight: Matrix, monitor: Monitor): Promise<number> {
    const { task, blocks } = this.workspace.model.network();
    const quiet = partOf(monitor, 0, 0);
    if (!this.dense) {
      this.dense = [];
      for await (const slice of this.stream.fork().output(DENSE, quiet)) this.dense.push(copyOf(slice));
    }
    const block = blocks.findIndex(({ taps }) => taps.some(({ layers }) => layers.includes(name)));
    if (block < 0)
      throw new InputError(`The thorough sensitivity is measured for layers only, and ${name} is not one.`);
    await this.stream.advanceTo(block, DENSE, quiet);
    const output = this.stream.fork().output(new Map([[name, weight]]), monitor);
    return divergenceOf(task === 'encoder' ? 'distance' : 'kl', output, this.dense.values());
  }
}

function settingOf({ chain }: PlannedStep): string {
  const links = chain.map(({ method, request: { pattern, bits, rank } }) =>
    [method.id, pattern && describePattern(pattern), bits && `${bits} bits`, rank && `rank ${rank}`]
      .filter(Boolean)
      .join(' '),
  );
  return links.join(', ');
}

export interface SensitivityRequest {
  readonly step?: Partial<Step>;
  readonly thorough?: boolean;
  /** Estimates the thorough measure from one backward sweep. */
  readonly fisher?: boolean;
  readonly cachedOnly?: boolean;
  onMeasured?(layer: Sensitivity): void;
}

export async function measureSensitivity(
  workspace: Workspace,
  { step, thorough, fisher, cachedOnly, onMeasured }: SensitivityRequest,
  monitor: Monitor,
): Promise<Omit<SensitivityReport, 'warnings'>> {
  const { model, cache, source, calibration } = workspace;
  if (thorough && fisher) throw new InputError('Choose either the thorough or the Fisher sensitivity.');
  const methods = step?.methods ?? [source.unavailable ? 'magnitude' : 'wanda'];
  const planned = planStep(model, { ...step, methods, inputs: 'dense' }, source);
  if (planned.inputs && planned.inputs !== 'dense')
    throw new InputError('With one layer compressed, target=dense changes nothing. Leave it out.');
  for (const warning of planned.warnings) monitor.warn(warning);
  if (planned.inputs) await prepareSource(workspace, monitor);
  else monitor.warn(`This is the error of the weights, not of the output. ${source.unavailable}`);
  const probe = thorough ? new OutputProbe(workspace, await samplesFor(model, calibration, 'calibration')) : undefined;
  const sweep = fisher ? new FisherProbe(workspace, await samplesFor(model, calibration, 'calibration')) : undefined;

  const keyFor = ({ key }: LayerJob): string =>
    keyOf(sweep ? 'fisher saliency' : 'sensitivity', key, (sweep ?? probe)?.samples.fingerprint);
  const measured = new Map<string, number>();
  const record = ({ tensor: { name } }: LayerJob, sensitivity: number | undefined): boolean => {
    if (sensitivity === undefined) return false;
    measured.set(name, sensitivity);
    onMeasured?.({ name, sensitivity });
    return true;
  };
  const passes = scheduleStep(workspace, planned, new Map());
  const pending = pendingOf(workspace, passes, (job) => record(job, cache.get<number>(keyFor(job))));
  const probeFlops = probe ? PROBE_TOKENS * model.tensors.reduce((sum, { rows, cols }) => sum + rows * cols, 0) : 0;
  const store = (job: LayerJob, sensitivity: number): void => {
    cache.put(keyFor(job), sensitivity);
    record(job, sensitivity);
  };
  const onSolved = async (job: LayerJob, { result, report }: Outcome, part: Monitor): Promise<void> =>
    store(job, probe ? await probe.divergence(job.tensor.name, denseOf(result()), part) : report.error);
  // The probe only moves forward through the blocks.
  const solving = { flopsAfter: probeFlops, inOrder: thorough, reportOnly: !thorough, onSolved };
  if (!cachedOnly) await (sweep?.measure(pending, store, monitor) ?? solvePasses(workspace, pending, solving, monitor));
  const outputMeasure = thorough && model.network().task === 'encoder' ? 'distance' : 'kl';
  return {
    measure: fisher ? 'Fisher saliency' : thorough ? outputMeasure : planned.inputs ? 'error' : 'weight error',
    setting: settingOf(planned),
    secondsLeft: cachedOnly ? secondsFor(sweep?.flopsOf(pending) ?? flopsOfSolving(pending, probeFlops)) : 0,
    layers: planned.layers.flatMap(({ name }) =>
      measured.has(name) ? [{ name, sensitivity: measured.get(name) as number }] : [],
    ),
  };
}
