// Measures what an allocation needs. None of it depends on the budget or the pins, so a slider can move for free.

import { InputError } from '../../base/errors';
import { type Monitor, silentMonitor } from '../../base/monitor';
import { range } from '../../base/range';
import { sum } from '../../base/sum';
import { type Link, needOf } from '../../methods/chain';
import type { ModelTensor } from '../../models/model';
import { BIT_LEVELS, SPARSITY_LEVELS } from '../../protocol/levels';
import type { BudgetBasis, BudgetLayer } from '../../protocol/plan';
import type { Level, Step } from '../../protocol/recipe';
import { measureCurves } from '../curves';
import type { PlannedStep } from '../plan';
import { Shares } from '../progress';
import { measureSensitivity } from '../sensitivity';
import { secondsFor } from '../speed';
import { prepareSource } from '../statistics/cached';
import type { Workspace } from '../workspace';
import { schemeOf } from './pins';
import { blocksOf, byOutliers, byRedundancy } from './ranks';

/** One measurement, which enters its result into the basis. It returns the seconds of work that it has left undone. */
type Task = (cachedOnly: boolean, monitor: Monitor) => Promise<number>;

/** What is tried on each layer, and the level at which that is followed to the model's output. */
interface Trial {
  readonly step: Step;
  readonly levels: readonly Level[];
  readonly probed: Level;
}

function trialFor({ step, chain }: PlannedStep, layers: readonly ModelTensor[]): Trial {
  const names = layers.map(({ name }) => name);
  if (step.size !== undefined) {
    // The step's own methods, since they alone know what their results take.
    const { methods, sparsity, pattern, groupSize, rank, seed } = step;
    const options = Object.entries(step.options ?? {}).filter(([key]) => !/(^|\.)target$/.test(key));
    return {
      step: { methods, layers: names, sparsity, pattern, groupSize, rank, seed, options: Object.fromEntries(options) },
      // Bits per weight are linear in the bit width.
      levels: step.allocate === 'dp' ? BIT_LEVELS : [{ bits: 8 }, { bits: 2 }],
      probed: { bits: 4 },
    };
  }
  const link = chain.find(({ request }) => request.pattern) as Link;
  const { method, request } = link;
  const isQuick = method.patterns.includes('structured') || needOf([link]) !== 'gram';
  const trial = { methods: [isQuick ? method.id : 'sparsegpt'], layers: names };
  if (request.pattern?.kind !== 'n:m') return { step: trial, levels: SPARSITY_LEVELS, probed: { sparsity: 0.6 } };
  const { of } = request.pattern;
  const levels = range(Math.max(1, of - 1)).map((index) => ({ pattern: `${index + 1}:${of}` }));
  return { step: trial, levels, probed: levels[(levels.length - 1) >> 1] };
}

function hasGradients({ model }: Workspace, layers: readonly BudgetLayer[]): boolean {
  try {
    model.network().backward({ signals: layers.map(({ name }) => name) });
    return true;
  } catch (error) {
    if (error instanceof InputError) return false;
    throw error;
  }
}

/**
 * OBC runs the model for every layer and level. We estimate the change of its output at one level, for all layers from
 * one backward sweep, and take the damage at the others to follow the layer's own error.
 */
function weighing(workspace: Workspace, basis: BudgetBasis, { step, levels, probed }: Trial): Task {
  return async (cachedOnly, monitor) => {
    const fisher = hasGradients(workspace, basis.layers);
    const request = { step: { ...step, ...probed }, fisher, thorough: !fisher, cachedOnly };
    const { layers, secondsLeft } = await measureSensitivity(workspace, request, monitor);
    // Distances add up as squares.
    const power = workspace.model.network().task === 'encoder' ? 2 : 1;
    const damages = new Map(layers.map(({ name, sensitivity }) => [name, sensitivity ** power]));
    const level = levels.findIndex((other) => JSON.stringify(other) === JSON.stringify(probed));
    const errors = new Map(basis.curves?.layers.map(({ name, curve }) => [name, curve[level]]));
    for (const layer of basis.layers)
      layer.damagePerError = (damages.get(layer.name) ?? 0) / (errors.get(layer.name) || 1);
    return secondsLeft;
  };
}

async function tasksFor(workspace: Workspace, planned: PlannedStep, basis: BudgetBasis): Promise<Task[]> {
  const { model, cache, source } = workspace;
  const { allocate } = basis;
  const layers = basis.layers.map(({ name }) => model.tensor(name));
  const tasks: Task[] = [];
  if (allocate === 'dp' || planned.step.size !== undefined) {
    const trial = trialFor(planned, layers);
    tasks.push(async (cachedOnly, monitor) => {
      const request = { step: trial.step, levels: [...trial.levels], uncalibrated: !planned.inputs, cachedOnly };
      basis.curves = await measureCurves(workspace, request, monitor);
      return basis.curves.secondsLeft;
    });
    if (allocate === 'dp' && source.runsModel) tasks.push(weighing(workspace, basis, trial));
  }
  if (allocate === 'owl' || allocate === 'rmi') {
    const { key, flops, measure } = await (allocate === 'owl' ? byOutliers : byRedundancy)(workspace, blocksOf(layers));
    tasks.push(async (cachedOnly, monitor) => {
      basis.ranks = cache.get<number[]>(key);
      if (basis.ranks || cachedOnly) return basis.ranks ? 0 : secondsFor(flops);
      basis.ranks = await measure(monitor);
      cache.put(key, basis.ranks);
      return 0;
    });
  }
  return tasks;
}

/** With `cachedOnly`, the basis is whole only if no seconds are left. */
export async function measureBasis(
  workspace: Workspace,
  planned: PlannedStep,
  cachedOnly: boolean,
  monitor: Monitor,
): Promise<{ basis: BudgetBasis; secondsLeft: number }> {
  const { tensors } = workspace.model;
  const { allocate = 'uniform' } = planned.step;
  const taken = new Set([...planned.layers, ...(planned.spared ?? [])]);
  const layers = tensors.filter((tensor) => taken.has(tensor));
  const blockOf = new Map(blocksOf(layers).flatMap((block, index) => block.map((layer) => [layer, index])));
  const basis: BudgetBasis = {
    allocate: allocate === 'global' ? 'uniform' : allocate,
    layers: layers.map((layer) => {
      const { name, rows, cols, bytes } = layer;
      return { name, weights: rows * cols, bytes, block: blockOf.get(layer) as number, scheme: schemeOf(layer) };
    }),
    otherBytes: sum(tensors, (tensor) => (taken.has(tensor) ? 0 : tensor.bytes)),
  };
  if (planned.inputs) await prepareSource(workspace, monitor);
  const tasks = await tasksFor(workspace, planned, basis);
  const seconds: number[] = [];
  for (const task of tasks) seconds.push(await task(true, silentMonitor));
  const secondsLeft = sum(seconds, Number);
  if (cachedOnly || secondsLeft === 0) return { basis, secondsLeft };
  const shares = new Shares(monitor, 1000 * secondsLeft);
  for (const [index, task] of tasks.entries()) await task(false, shares.next(1000 * seconds[index]));
  return { basis, secondsLeft: 0 };
}
