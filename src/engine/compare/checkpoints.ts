// A second checkpoint's tensors, described as if they were results of the first's.
import { InputError } from '../../base/errors';
import { type Monitor, partOf } from '../../base/monitor';
import { countNonFinite, subtract } from '../../linalg/elementwise';
import { type Matrix, rowsOf } from '../../linalg/matrix';
import { energy, relativeError } from '../../methods/statistics';
import type { Model } from '../../models/model';
import type { CheckpointComparison } from '../../protocol/compare';
import { formatPercent, plural } from '../../protocol/format';
import type { Handle, LayerState } from '../../protocol/reports';
import { type Cache, keyOf } from '../cache';
import { describePattern, summarize } from '../describe';
import { diffModels, inOrderOf, pairsOf, rowsMatch, type Side } from '../diff';
import { fingerprintOf } from '../open-models';
import { Shares } from '../progress';
import { selectLayers } from '../selection';
import { cachedDenseStatistics, calibrate, prepareSource } from '../statistics/cached';
import { loadStatistics } from '../stored';
import { bands, type ReadRows } from '../views/plane';
import type { Workspace } from '../workspace';
import { Zeros } from './zeros';

/** A smaller share of zeros is taken for chance, and makes no mask. */
const LEAST_SPARSITY = 0.005;

function readersOf([a, b]: [Side, Side]): ReadRows[] {
  if (rowsMatch(a, b))
    return [a, b].map(
      ({ model, tensor }): ReadRows =>
        (start, end) =>
          model.readMatrix(tensor.name, start, end),
    );
  return [a.model.readMatrix(a.tensor.name), inOrderOf(a, b)].map(
    (whole): ReadRows =>
      (start, end) =>
        rowsOf(whole, start, end),
  );
}

function finitePart(matrix: Matrix): Matrix {
  if (countNonFinite(matrix) === 0) return matrix;
  return { ...matrix, data: matrix.data.map((value) => (Number.isFinite(value) ? value : 0)) };
}

function stateOf(cache: Cache, pair: [Side, Side], statistics: Handle | undefined, monitor: Monitor): LayerState {
  const [{ model, tensor }, other] = pair;
  const { name, rows, cols } = tensor;
  const [readA, readB] = readersOf(pair);
  const grams = statistics ? loadStatistics(cache, statistics).map(({ gram }) => gram) : [undefined];
  const height = rows / grams.length;
  const zeros = new Zeros();
  let [lost, total, broken] = [0, 0, 0];
  for (const [group, gram] of grams.entries()) {
    for (const [start, end] of bands(tensor, 1, group * height, (group + 1) * height)) {
      monitor.progress(start / rows);
      const [first, second] = [readA(start, end), readB(start, end)];
      const change = subtract(second, first);
      zeros.add(second);
      broken += countNonFinite(change);
      lost += energy(finitePart(change), gram);
      total += energy(finitePart(first), gram);
    }
  }
  if (broken > 0) monitor.warn(`The error of ${name} leaves out ${plural(broken, 'NaN or infinite value')}.`);
  const { share, layout } = zeros;
  const masked = share >= LEAST_SPARSITY;
  const pattern = layout.kind === 'n:m' ? describePattern(layout) : masked && `${formatPercent(share)} zero`;
  return {
    name,
    method: 'changed',
    sparsity: share,
    error: relativeError(lost, total),
    errorKind: statistics ? 'output' : 'weight',
    bitsPerWeight: (8 * other.tensor.bytes) / (rows * cols),
    seconds: 0,
    parts: masked ? ['mask'] : [],
    structure: [pattern, other.tensor.dtype].filter(Boolean).join(', '),
    notes: {},
    result: keyOf('compared', fingerprintOf(model), fingerprintOf(other.model), name),
    statistics,
    curve: [],
  };
}

export async function compareCheckpoints(
  workspace: Workspace,
  other: Model,
  calibrated: boolean | undefined,
  monitor: Monitor,
): Promise<CheckpointComparison> {
  const { model, cache } = workspace;
  const from = calibrated ? 0.6 : 0;
  if (calibrated) {
    await prepareSource(workspace, monitor);
    await calibrate(workspace, selectLayers(model, undefined), partOf(monitor, 0, from));
  }
  const known = calibrated ? cachedDenseStatistics(workspace) : [];
  const handles = new Map(known.map(({ name, statistics }) => [name, statistics]));
  const rest = partOf(monitor, from, 1);
  const diffs = diffModels(model, other, partOf(rest, 0, 0.4)).tensors;
  const pairs = pairsOf(model, other);
  const summaries = new Map(summarize(other).tensors.map((tensor) => [tensor.name, tensor]));
  const tensors = diffs.map((diff) => {
    const name = diff.status === 'added' ? diff.name : pairs.get(diff.name)?.[1].tensor.name;
    return { ...diff, other: name === undefined ? undefined : summaries.get(name) };
  });
  const changed = diffs
    .flatMap(({ name, status }) => (status === 'changed' ? [pairs.get(name) as [Side, Side]] : []))
    .filter((pair) => pair.every(({ tensor }) => tensor.decodable));
  const sizeOf = ([{ tensor }]: [Side, Side]): number => tensor.rows * tensor.cols;
  const values = changed.reduce((sum, pair) => sum + sizeOf(pair), 0);
  const shares = new Shares(partOf(rest, 0.4, 1), values);
  const layers = changed.flatMap((pair) => {
    const { name } = pair[0].tensor;
    try {
      return [stateOf(cache, pair, handles.get(name), shares.next(sizeOf(pair), name))];
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      monitor.warn(error.message);
      return [];
    }
  });
  return { tensors, layers };
}
