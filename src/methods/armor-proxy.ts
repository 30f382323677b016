// ARMOR's own objective (Section 3.2): L = Σ (A S B − T)²_ij d_j, on NoWag's normalised weights T.
import { USUAL_ADAM } from '../linalg/adam';
import { curvatures, type Factors, gradientsFor, type Regroup, sweep, type TileLoss } from '../linalg/armor';
import { addScaledInPlace, dot, maskInPlace, scaleColumnsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix } from '../linalg/matrix';
import { type Fit, jointAdam, type Settings, type Step, tiled, unwrapped } from './armor-descent';
import { nowagNormalization } from './nowag';
import { maskFromScores, type Pattern } from './pattern';
import { relativeError } from './statistics';

export interface ProxySettings extends Settings {
  readonly optimizer: 'adam' | 'sequential';
  readonly selection: Regroup['selection'] | 'none';
  readonly groupNorm: Regroup['norm'];
  readonly ranking: 'matrix' | 'row';
  readonly seed: number;
}

interface Objective {
  readonly loss: TileLoss;
  /** L0, the loss of a zero matrix. */
  readonly total: number;
  /** The core update that completes an iteration. */
  regroup(iteration: number): Regroup | undefined;
}

/** √d, for a d of mean 1 in which every entry that is not positive and finite was replaced by the mean. */
function rootsOf(diagonal: Float64Array): Float32Array {
  const isGood = (entry: number): boolean => entry > 0 && Number.isFinite(entry);
  const good = diagonal.filter(isGood);
  const mean = good.reduce((sum, entry) => sum + entry, 0) / good.length;
  return Float32Array.from(diagonal, (entry) => (isGood(entry) ? Math.sqrt(entry / mean) : 1));
}

function adamDescent(start: Factors, { loss, total, regroup }: Objective, rate: number): Step {
  const step = jointAdam(start, total, USUAL_ADAM);
  return (current, next, t) => step(current, next, { loss, coreRate: rate, wrapperRate: rate, regroup: regroup(t) });
}

/** Algorithm 2: gradient steps on A, B and the core in turn, each too short to raise L. */
function sequentialDescent(start: Factors, { loss, total, regroup }: Objective): Step {
  const gradients = gradientsFor(start);
  return (current, next, iteration) => {
    const value = sweep(current, loss, gradients, regroup(iteration));
    for (const factor of ['left', 'right', 'core'] as const) next[factor].data.set(current[factor].data);
    next.kept.set(current.kept);
    for (const factor of ['left', 'right', 'core'] as const) {
      if (factor !== 'left') sweep(next, loss, gradients);
      const curvature = curvatures(next, loss.roots)[factor];
      if (curvature > 0) addScaledInPlace(next[factor], gradients[factor], -1 / curvature);
    }
    maskInPlace(next.core, next.kept);
    return relativeError(value, total);
  };
}

export function proxyFit(weight: Matrix, diagonal: Float64Array, pattern: Pattern, settings: ProxySettings): Fit {
  const { tile, selection, groupNorm: norm, seed } = settings;
  const { normalized, rowNorms, columnNorms } = nowagNormalization(weight);
  const roots = rootsOf(diagonal);
  const offset = scaleColumnsInPlace(
    copyOf(normalized),
    roots.map((root) => -root),
  );
  const mask = maskFromScores(offset, pattern, settings.ranking);
  const start = unwrapped(maskInPlace(normalized, mask.kept), mask, tile);
  const objective: Objective = {
    loss: { roots, offset: tiled(offset, tile) },
    total: dot(offset, offset),
    regroup: (iteration) =>
      iteration > 0 && pattern.kind === 'n:m' && selection !== 'none'
        ? { keep: pattern.keep, of: pattern.of, selection, norm, seed, iteration }
        : undefined,
  };
  const step =
    settings.optimizer === 'adam'
      ? adamDescent(start, objective, settings.learningRate)
      : sequentialDescent(start, objective);
  return { start, step, patience: 100, layout: mask.layout, rowScales: rowNorms, columnScales: columnNorms };
}
