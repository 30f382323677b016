// One layer: run the chain, score the result, and report.
import { collectBefore } from '../base/memory';
import { type Monitor, partOf } from '../base/monitor';
import { groupOfRows, type Matrix } from '../linalg/matrix';
import { type Chain, costOf, needOf, runChain } from '../methods/chain';
import { deadInputs } from '../methods/damping';
import type { Aim } from '../methods/dense-target';
import { type Compressed, denseOf, partsOf, sparsityOf } from '../methods/result';
import { layerError, type Statistics } from '../methods/statistics';
import { bitsPerWeight } from '../methods/storage';
import type { Model, ModelTensor } from '../models/model';
import type { LayerReport } from '../protocol/reports';
import { describeStructure } from './describe';
import { groupOfResult, joinGroups } from './grouped';
import { shapeOf } from './plan';
import { readWeight } from './weights';

const CURVE_POINTS = 400;
/** The file operations and messages that even the smallest layer takes, as flops. */
const FLOPS_PER_LAYER = 4e8;

export interface LayerTask {
  /** No more of it than a cluster's job carries. */
  readonly tensor: Pick<ModelTensor, 'name' | 'dtype' | 'rows' | 'cols' | 'role' | 'headSize' | 'kernelSize'>;
  readonly chain: Chain;
  readonly previous?: Compressed;
  /** One for each group of rows. So are `aims`. */
  readonly statistics?: readonly Statistics[];
  readonly aims?: readonly Aim[];
  /** By layer, for those whose outputs are weighed. */
  readonly outputGrams?: ReadonlyMap<string, Matrix>;
}

export interface Solved {
  readonly result: Compressed;
  readonly report: LayerReport;
  readonly curve: [number, number][];
  readonly warnings: string[];
}

/** The flops of solving and scoring, with an allowance for reading and storing each weight. */
export function flopsOf(tensor: ModelTensor, chain: Chain, scoredByGram: boolean, keptTokens?: number): number {
  const { rows, cols } = tensor;
  const scoring = scoredByGram ? 4 * (keptTokens ?? cols) : 0;
  return FLOPS_PER_LAYER + costOf(chain, shapeOf(tensor)).flops + rows * cols * (2000 + scoring);
}

function warnAbout(statistics: readonly Statistics[], chain: Chain, monitor: Monitor): void {
  if (statistics.some((group) => deadInputs(group).length > 0)) {
    monitor.warn('Some inputs were zero on all of the calibration data, so it says nothing about their weights.');
  }
  const [{ data, diagonal }] = statistics;
  if (needOf(chain) === 'gram' && data.tokens !== undefined && data.tokens < diagonal.length) {
    monitor.warn('There are fewer calibration tokens than inputs, so the Gram matrix is singular. Use more samples.');
  }
}

export function thinned(curve: [number, number][]): [number, number][] {
  const stride = Math.ceil(curve.length / CURVE_POINTS);
  return curve.filter((_, index) => index % stride === 0 || index === curve.length - 1);
}

export function solveLayer(
  model: Pick<Model, 'readMatrix'>,
  { tensor, chain, previous, statistics, aims, outputGrams }: LayerTask,
  outer: Monitor,
): Solved {
  collectBefore(4 * tensor.rows * tensor.cols);
  const weight = readWeight(model, tensor.name);
  const warnings = new Set<string>();
  let curve: [number, number][] = [];
  const monitor: Monitor = {
    ...outer,
    warn: (message) => warnings.add(message),
    loss(iteration, value) {
      if (iteration <= (curve.at(-1)?.[0] ?? -1)) curve = [];
      curve.push([iteration, value]);
      outer.loss(iteration, value);
    },
  };
  const groups = statistics && needOf(chain) !== 'weights' ? statistics.length : 1;
  if (statistics && needOf(chain) !== 'weights') warnAbout(statistics, chain, monitor);

  const started = performance.now();
  const solutions = Array.from({ length: groups }, (_, group) => {
    const problem = {
      layer: shapeOf(tensor, groups),
      weight: groupOfRows(weight, group, groups),
      previous: previous && groupOfResult(previous, group, groups),
      statistics: statistics?.[group],
      aim: aims?.[group],
      outputGram: outputGrams?.get(tensor.name),
    };
    return runChain(chain, problem, partOf(monitor, group / groups, (group + 1) / groups));
  });
  const result = joinGroups(solutions.map((solution) => solution.result));
  const seconds = (performance.now() - started) / 1000;
  // Multiplying the factors out takes several copies, which must not come on top of the method's own.
  if (result.wrappers || result.lowRank) collectBefore(weight.data.byteLength);

  const report: LayerReport = {
    ...reportOn(tensor, weight, result, statistics),
    method: chain.map(({ method }) => method.id).join(','),
    seconds,
    notes: groups === 1 ? solutions[0].notes : {},
  };
  return { result, report, curve: thinned(curve), warnings: [...warnings] };
}

/** What is said of any result, whichever method made it. */
export function reportOn(
  tensor: LayerTask['tensor'],
  weight: Matrix,
  result: Compressed,
  statistics: readonly Statistics[] | undefined,
): Omit<LayerReport, 'method' | 'seconds' | 'notes'> {
  return {
    name: tensor.name,
    sparsity: sparsityOf(result),
    error: layerError(weight, denseOf(result), statistics),
    errorKind: statistics ? 'output' : 'weight',
    bitsPerWeight: bitsPerWeight(result, valueBitsOf(tensor)),
    parts: partsOf(result),
    structure: describeStructure(result),
  };
}

/** The width at which a value that is not quantized is stored. */
function valueBitsOf({ dtype }: LayerTask['tensor']): number {
  return dtype === 'F32' || dtype === 'F64' ? 32 : 16;
}
