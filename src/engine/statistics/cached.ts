import { InputError } from '../../base/errors';
import type { Monitor } from '../../base/monitor';
import { Statistics, type StatisticsData } from '../../methods/statistics';
import type { ModelTensor } from '../../models/model';
import type { LayerStatistics } from '../../protocol/reports';
import { inTurns } from '../footprint';
import { Shares } from '../progress';
import { checkGathering } from '../room';
import { byStage } from '../schedule';
import { diagonalsKeyOf } from '../stored';
import { DENSE, type Handles } from '../weights';
import type { Workspace } from '../workspace';
import type { Input } from './source';

/** Unless they are kept `whole`, only the diagonals are stored. */
export function storeStatistics(
  { cache, source }: Workspace,
  input: Input,
  results: Handles,
  groups: readonly Statistics[],
  whole = true,
): void {
  const handle = source.handleOf(input, results);
  cache.put(
    diagonalsKeyOf(handle),
    groups.map(({ diagonal }) => diagonal),
  );
  if (whole)
    cache.put(
      handle,
      groups.map(({ data }) => data),
    );
}

/** The statistics of inputs of one stage, gathering and storing those that the cache lacks. */
export async function statisticsOf(
  workspace: Workspace,
  inputs: readonly Input[],
  results: Handles,
  monitor: Monitor,
  keepWhole = true,
): Promise<Statistics[][]> {
  const { cache, source } = workspace;
  const found = new Map(
    inputs.map((input) => [
      input,
      cache.get<StatisticsData[]>(source.handleOf(input, results))?.map((data) => new Statistics(data)),
    ]),
  );
  const missing = inputs.filter((input) => !found.get(input));
  const gathered = missing.length > 0 ? await source.gather(missing, results, monitor) : [];
  for (const [index, input] of missing.entries()) {
    storeStatistics(workspace, input, results, gathered[index], keepWhole);
    found.set(input, gathered[index]);
  }
  return [...found.values()] as Statistics[][];
}

export async function prepareSource({ source }: Workspace, monitor: Monitor): Promise<void> {
  if (source.unavailable) throw new InputError(source.unavailable);
  for (const warning of await source.prepare()) monitor.warn(warning);
}

/** The dense model's statistics that are in the cache. */
export function cachedDenseStatistics({ model, cache, source }: Workspace): LayerStatistics[] {
  return source.inputsOf(model.tensors.filter(({ compressible }) => compressible)).flatMap((input) => {
    const statistics = source.handleOf(input, DENSE);
    return cache.has(statistics) ? input.layers.map(({ name }) => ({ name, statistics })) : [];
  });
}

/** Brings the dense model's statistics for `layers` into the cache. */
export async function calibrate(workspace: Workspace, layers: readonly ModelTensor[], monitor: Monitor): Promise<void> {
  const { cache, source } = workspace;
  const missing = source.inputsOf(layers).filter((input) => !cache.has(source.handleOf(input, DENSE)));
  if (missing.length === 0) return;
  const stages = byStage(missing).flatMap((inputs) => inTurns(source, inputs));
  checkGathering(workspace, stages);
  const costs = stages.map(
    (inputs, index) =>
      1 + source.cost(inputs, index === 0 ? 0 : Math.min(stages[index - 1][0].stage + 1, inputs[0].stage)),
  );
  const shares = new Shares(
    monitor,
    costs.reduce((sum, cost) => sum + cost, 0),
  );
  for (const [index, inputs] of stages.entries()) {
    await statisticsOf(workspace, inputs, DENSE, shares.next(costs[index], 'Calibrating'));
  }
}

/** Statistics that were not asked for are gathered on the way only if all of them take no more than this. */
const ON_THE_WAY_BYTES = 1e9;

/** `layers`, and those that a pass to them goes by, so that the next layer the user picks needs no pass of its own. */
export function withLayersOnTheWay(
  { model, source }: Workspace,
  layers: readonly ModelTensor[],
): readonly ModelTensor[] {
  const last = source.inputsOf(layers).at(-1)?.stage;
  if (!source.runsModel || last === undefined) return layers;
  const passed = source
    .inputsOf(model.tensors.filter(({ compressible }) => compressible))
    .filter(({ stage }) => stage <= last);
  const fits = passed.reduce((sum, input) => sum + source.sizeOf(input).finished, 0) <= ON_THE_WAY_BYTES;
  const others = passed.filter(({ stage }) => fits || stage === last).flatMap((input) => input.layers);
  return [...new Set([...layers, ...others])];
}
