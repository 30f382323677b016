// Each layer's sensitivity at several levels. A layer's levels are solved one after another, so that one pass over
// the statistics, and one factorization of them, serves all.
import { InputError } from '../base/errors';
import { entryOf } from '../base/memoized';
import { type Monitor, partOf } from '../base/monitor';
import { needOf } from '../methods/chain';
import { type Job, type Method, patternOf } from '../methods/method';
import type { Compressed } from '../methods/result';
import type { Statistics } from '../methods/statistics';
import { isDense } from '../protocol/levels';
import type { Curves, LayerCurve, PlanRequests } from '../protocol/plan';
import type { Level, Step } from '../protocol/recipe';
import type { LayerReport } from '../protocol/reports';
import { keyOf } from './cache';
import { jobsOf } from './footprint';
import type { Outcome } from './order';
import { flopsOfSolving, solvePasses } from './passes';
import { type PlannedStep, planStep } from './plan';
import { type LayerJob, pendingOf, scheduleStep } from './schedule';
import { measureSensitivity } from './sensitivity';
import { secondsFor } from './speed';
import { prepareSource } from './statistics/cached';
import type { Workspace } from './workspace';

interface CurvesRequest extends Omit<PlanRequests['curves']['params'], 'recipe'> {
  /** True if the error of the weights will do, where the methods need no statistics. */
  readonly uncalibrated?: boolean;
  onMeasured?(layer: LayerCurve): void;
}

type Point = Pick<LayerReport, 'error'> & Partial<Pick<LayerReport, 'bitsPerWeight'>>;
type Measured = Pick<Curves, 'measure' | 'secondsLeft'>;
type Note = (name: string, level: number, point: Point) => void;

const pointKeyOf = ({ key }: LayerJob): string => keyOf('curve point', key);

/** Gives jobs a method that makes its one pass for all sparsities once for each layer. Only the last pass is held. */
function sharingPasses(): (job: LayerJob) => LayerJob {
  const held = new Map<string, Map<Statistics, (sparsity: number) => Compressed>>();
  return (job) => {
    const [{ method, request }, ...rest] = job.chain;
    const levels = method.scope === 'model' ? undefined : method.levels;
    if (!levels || request.pattern?.kind !== 'unstructured' || needOf(job.chain) === 'weights') return job;
    const run = (own: Job<Record<string, unknown>>): Compressed => {
      const ofGroups = entryOf(held, job.tensor.name, () => new Map(), 1);
      return entryOf(ofGroups, own.statistics, () => levels(own))((patternOf(own) as { sparsity: number }).sparsity);
    };
    return { ...job, chain: [{ method: { ...(method as Method), run }, request }, ...rest] };
  };
}

async function measureErrors(
  workspace: Workspace,
  plans: readonly PlannedStep[],
  cachedOnly: boolean | undefined,
  note: Note,
  monitor: Monitor,
): Promise<Measured> {
  const inputs = plans.find((plan) => plan.inputs)?.inputs;
  if (inputs && inputs !== 'dense')
    throw new InputError('With one layer compressed, target=dense changes nothing. Leave it out.');
  if (inputs) await prepareSource(workspace, monitor);
  const share = sharingPasses();
  const levelOf = new Map<LayerJob, number>();
  const ofLayer = new Map<string, LayerJob[]>();
  for (const [level, plan] of plans.entries()) {
    for (const job of scheduleStep(workspace, { ...plan, inputs }, new Map())
      .flatMap(jobsOf)
      .map(share)) {
      levelOf.set(job, level);
      entryOf(ofLayer, job.tensor.name, () => []).push(job);
    }
  }
  const layers = workspace.model.tensors.filter(({ name }) => ofLayer.has(name));
  const passes = scheduleStep(workspace, { ...plans[0], layers, inputs }, new Map()).map((pass) => ({
    ...pass,
    parts: pass.parts.map((part) => ({
      ...part,
      jobs: part.jobs.flatMap(({ tensor }) => ofLayer.get(tensor.name) ?? []),
    })),
  }));
  const isKnown = (job: LayerJob, point = workspace.cache.get<Point>(pointKeyOf(job))): boolean => {
    if (point) note(job.tensor.name, levelOf.get(job) as number, point);
    return point !== undefined;
  };
  const pending = pendingOf(workspace, passes, (job) => isKnown(job));
  const onSolved = (job: LayerJob, { report: { error, bitsPerWeight } }: Outcome): void => {
    workspace.cache.put(pointKeyOf(job), { error, bitsPerWeight });
    isKnown(job, { error, bitsPerWeight });
  };
  if (!cachedOnly) await solvePasses(workspace, pending, { reportOnly: true, onSolved }, monitor);
  return {
    measure: inputs ? 'error' : 'weight error',
    secondsLeft: cachedOnly ? secondsFor(flopsOfSolving(pending)) : 0,
  };
}

/** A measure of the model's output runs the model anew for each level. */
async function measureOutputs(
  workspace: Workspace,
  plans: readonly PlannedStep[],
  { thorough, fisher, cachedOnly }: CurvesRequest,
  note: Note,
  monitor: Monitor,
): Promise<Measured> {
  const measured: Measured = { measure: 'kl', secondsLeft: 0 };
  for (const [level, { step }] of plans.entries()) {
    const { measure, secondsLeft } = await measureSensitivity(
      workspace,
      {
        step,
        thorough,
        fisher,
        cachedOnly,
        onMeasured: (layer) => note(layer.name, level, { error: layer.sensitivity }),
      },
      partOf(monitor, level / plans.length, (level + 1) / plans.length),
    );
    Object.assign(measured, { measure, secondsLeft: measured.secondsLeft + secondsLeft });
  }
  return measured;
}

function stepAt({ source }: Workspace, { step = {}, uncalibrated }: CurvesRequest, level: Level): Step {
  if (isDense(level)) throw new InputError('A curve has no dense level: a dense layer does no damage.');
  const prunes = level.sparsity !== undefined || level.pattern !== undefined;
  const pruner = source.unavailable ? 'magnitude' : 'wanda';
  const methods = step.methods ?? [...(prunes ? [pruner] : []), ...(level.bits ? ['rtn'] : [])];
  const replaced = prunes && { sparsity: undefined, pattern: undefined };
  return { ...step, ...replaced, ...level, methods, inputs: uncalibrated && !source.chosen ? undefined : 'dense' };
}

export async function measureCurves(workspace: Workspace, request: CurvesRequest, monitor: Monitor): Promise<Curves> {
  const { model, source } = workspace;
  const { levels, thorough, fisher, cachedOnly } = request;
  if (levels.length === 0) throw new InputError('A curve needs at least one level.');
  const plans = levels.map((level) => {
    const step = stepAt(workspace, request, level);
    const planned = planStep(model, step, source);
    return planned.inputs && !step.inputs ? planStep(model, { ...step, inputs: 'dense' }, source) : planned;
  });
  for (const warning of plans.flatMap(({ warnings }) => warnings)) monitor.warn(warning);
  const tried = new Set(plans.flatMap(({ layers }) => layers));
  const layers = model.tensors
    .filter((tensor) => tried.has(tensor))
    .map(({ name }): LayerCurve => ({ name, curve: levels.map(() => null), bitsPerWeight: levels.map(() => null) }));
  const byName = new Map(layers.map((layer) => [layer.name, layer]));
  const note: Note = (name, level, { error, bitsPerWeight = null }) => {
    const layer = byName.get(name) as LayerCurve;
    layer.curve[level] = error;
    layer.bitsPerWeight[level] = bitsPerWeight;
    if (!cachedOnly) request.onMeasured?.(layer);
  };
  const measured = await (thorough || fisher
    ? measureOutputs(workspace, plans, request, note, monitor)
    : measureErrors(workspace, plans, cachedOnly, note, monitor));
  return { ...measured, method: [...new Set(plans.flatMap(({ step }) => step.methods))].join(','), levels, layers };
}
