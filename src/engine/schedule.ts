// Lays out a step as passes over the model. Every statistic and result is named by a hash of its causes, which
// takes no work, so whatever an earlier or interrupted run has cached is simply skipped.
import { sum } from '../base/sum';
import type { Chain } from '../methods/chain';
import type { ModelTensor } from '../models/model';
import type { Handle } from '../protocol/reports';
import { keyOf } from './cache';
import { fitsMemory, isAimed, isWorthKeeping, jobsOf, passBytes } from './footprint';
import { fingerprintOf } from './open-models';
import type { PlannedStep } from './plan';
import { flopsOf } from './solve';
import { sweepFlopsOf } from './statistics/output-grams';
import type { Input } from './statistics/source';
import { DENSE, type Handles } from './weights';
import type { Workspace } from './workspace';

export interface LayerJob {
  readonly tensor: ModelTensor;
  readonly chain: Chain;
  readonly previous?: Handle;
  readonly statistics?: Handle;
  readonly key: Handle;
  /** The key of the same job, stopped early. */
  keyIfStopped(after: number): Handle;
  readonly flops: number;
}

export interface InputJobs {
  /** Absent for layers that run without statistics. So is `statistics`. */
  readonly input?: Input;
  readonly statistics?: Handle;
  readonly jobs: readonly LayerJob[];
}

/** Statistics gathered together, in the model that has `upstream` in place, and the layers solved from them. */
export interface Pass {
  readonly upstream: Handles;
  readonly parts: readonly InputJobs[];
  /** False if the step's statistics are too large for the cache, which then gets their diagonals alone. */
  readonly keepsStatistics?: boolean;
}

export function reportKeyOf(result: Handle): string {
  return keyOf('report', result);
}

export function byStage(inputs: readonly Input[]): Input[][] {
  const stages = new Map<number, Input[]>();
  for (const input of inputs) stages.set(input.stage, [...(stages.get(input.stage) ?? []), input]);
  return [...stages.values()];
}

/** Also puts the step's results into `results`, where the next step finds them. */
export function scheduleStep(
  workspace: Workspace,
  { step, chain: shared, layers, spared = [], inputs: mode }: PlannedStep,
  results: Map<string, Handle>,
  allocated?: ReadonlyMap<string, Chain>,
): Pass[] {
  const { model, source, onScheduled } = workspace;
  if (step.fromDense || shared.length === 0) for (const { name } of [...layers, ...spared]) results.delete(name);
  if (shared.length === 0) return [];

  function jobFor(tensor: ModelTensor, statistics?: Handle, keptTokens?: number): LayerJob {
    const chain = allocated?.get(tensor.name) ?? shared;
    const previous = results.get(tensor.name);
    const requests = chain.map(({ method, request }) => [method.id, request]);
    const keyIfStopped = (after?: number): Handle =>
      keyOf('result', fingerprintOf(model), tensor.name, requests, previous, statistics, after);
    const key = keyIfStopped(step.stopAfter);
    results.set(tensor.name, key);
    return {
      tensor,
      chain,
      previous,
      statistics,
      key,
      keyIfStopped,
      flops: flopsOf(tensor, chain, statistics !== undefined, keptTokens),
    };
  }

  const inputs = mode ? source.inputsOf(layers) : [];
  const reached = new Set(inputs.flatMap((input) => input.layers));
  const passes: Pass[] = [
    { upstream: DENSE, parts: [{ jobs: layers.filter((layer) => !reached.has(layer)).map((layer) => jobFor(layer)) }] },
  ];
  for (const together of mode === 'layers' ? inputs.map((input) => [input]) : byStage(inputs)) {
    const upstream = mode === 'dense' ? DENSE : new Map(results);
    const parts = together.map((input) => {
      const statistics = source.handleOf(input, upstream);
      onScheduled?.(statistics, { workspace, input, upstream });
      const { keptTokens } = source.sizeOf(input);
      return { input, statistics, jobs: input.layers.map((layer) => jobFor(layer, statistics, keptTokens)) };
    });
    passes.push({ upstream, parts });
  }
  return passes;
}

export interface PendingPass extends Pass {
  /** The flops of gathering the statistics that are not cached. */
  readonly gatherFlops: number;
  /** Of those, the share of a backward sweep that weighs the layers' outputs. */
  readonly sweepFlops?: number;
  /** And that of the text which the dense model writes first. */
  readonly writingFlops?: number;
}

/** A pass that would not fit the memory becomes one for each of its inputs. Its block then runs several times. */
function fitted(workspace: Workspace, pass: Pass): Pass[] {
  if (pass.parts.length < 2 || fitsMemory(passBytes(workspace, pass))) return [pass];
  return pass.parts.map((part) => ({ ...pass, parts: [part] }));
}

/** The passes without the jobs that `isDone`. */
export function pendingOf(
  workspace: Workspace,
  passes: readonly Pass[],
  isDone: (job: LayerJob) => boolean,
): PendingPass[] {
  const { cache, source } = workspace;
  const undone = passes.flatMap(({ upstream, parts: all }) => {
    const parts = all
      .map((part) => ({ ...part, jobs: part.jobs.filter((job) => !isDone(job)) }))
      .filter(({ jobs }) => jobs.length > 0);
    return parts.length === 0 ? [] : fitted(workspace, { upstream, parts });
  });
  const keepsStatistics = undone.length > 0 && isWorthKeeping(workspace, passes);
  let stage = 0;
  return undone.map(({ upstream, parts }, index) => {
    const sweepFlops = index === 0 ? sweepFlopsOf(workspace, undone.flatMap(jobsOf)) : 0;
    const writingFlops = index === 0 ? (source.sampling?.flopsLeft() ?? 0) : 0;
    const pass = { upstream, parts, keepsStatistics, sweepFlops, writingFlops };
    const aimed = isAimed({ upstream, parts });
    const missing = parts.flatMap(({ input, statistics }) =>
      input && statistics && (aimed || !cache.has(statistics)) ? [input] : [],
    );
    if (missing.length === 0) return { ...pass, gatherFlops: writingFlops + sweepFlops };
    const from = Math.min(stage, missing[0].stage);
    const own = (aimed ? source.aimedCost?.(missing, from) : undefined) ?? source.cost(missing, from);
    stage = missing[0].stage + (upstream === DENSE ? 1 : 0);
    return { ...pass, gatherFlops: writingFlops + sweepFlops + own };
  });
}

export function flopsOfPasses(passes: readonly PendingPass[]): number {
  return sum(passes, (pass) => pass.gatherFlops + sum(jobsOf(pass), (job) => job.flops));
}
