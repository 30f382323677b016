// ARMOR's factorization fitted to the true layer error tr((A S B − W) H (A S B − W)ᵀ). This is not in the paper.
//
// It starts from ALPS. The mask then moves by the straight-through rule of Zhou et al. (2021): Adam follows the
// core's gradient on all entries of an unmasked copy, the largest of which are the core. A growing pull of the other
// entries toward zero lets the mask settle, and the last steps keep it fixed.
import type { Monitor } from '../base/monitor';
import { USUAL_ADAM } from '../linalg/adam';
import { alignedZeros, residualInto } from '../linalg/armor';
import { multiply, multiplyInto } from '../linalg/dense';
import { countKept, maskInPlace, rowDots, scaleRowsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix } from '../linalg/matrix';
import { keepLargest } from '../linalg/select';
import { ADMM_DEFAULTS, admmPrune } from './admm';
import { type Fit, jointAdam, type Settings, type Step, tiled, unwrapped } from './armor-descent';
import { type Damping, dampedDiagonal, withRisingDamping } from './damping';
import type { Pattern } from './pattern';
import type { Statistics } from './statistics';
import { scaledCopy, toUnitDiagonal } from './unit-gram';

/** The rate is that of the core, whose rows have a root mean square of 1. */
export const GRAM_DEFAULTS = { iterations: 150, learningRate: 0.06 };

const SHORT_MEMORY = { ...USUAL_ADAM, beta1: 0.8, beta2: 0.95 };
/** The pull grows geometrically between these, in units of H's diagonal. */
const [FIRST_PULL, LAST_PULL] = [0.15, 0.8];
/** The shares of the run after which the rate falls linearly to zero, and after which the mask is fixed. */
const [COOLING_FROM, FIXED_FROM] = [0.7, 0.85];

/** B mixes every input into the core, so a fainter one than this share of the median could get huge weights. */
const FAINTEST = 1e-3;

const medianOf = (values: Float64Array): number => values.toSorted()[values.length >> 1];

export interface GramSettings extends Settings, Damping {
  readonly movingMask: boolean;
}

/** The size of each row, and its weight in the loss. Rows that compete in one ranking must share a size. */
function rowSizes(weight: Matrix, pattern: Pattern): { rowScales: Float64Array; weights: Float32Array } {
  const squares = rowDots(weight, weight).map((sum) => sum / weight.cols);
  const mean = squares.reduce((total, square) => total + square, 0) / weight.rows || 1;
  const used = squares.map((square) => (pattern.kind === 'n:m' && square > 0 ? square : mean));
  return { rowScales: used.map(Math.sqrt), weights: Float32Array.from(used, (square) => square / mean) };
}

export function gramFit(
  weight: Matrix,
  statistics: Statistics,
  pattern: Pattern,
  settings: GramSettings,
  monitor: Monitor,
): Fit {
  const { tile, iterations, learningRate } = settings;
  const { gram, scales, target, core, mask } = withRisingDamping(settings, monitor, (damping) => {
    const diagonal = dampedDiagonal(statistics, damping);
    const floor = FAINTEST * medianOf(diagonal);
    const unit = toUnitDiagonal(
      statistics,
      diagonal.map((entry) => Math.max(entry, floor)),
    );
    const scaled = scaledCopy(weight, unit.scales);
    return {
      ...unit,
      target: scaled,
      ...admmPrune(scaled, unit.gram, pattern, ADMM_DEFAULTS, { ...monitor, loss() {} }),
    };
  });
  const { rowScales, weights } = rowSizes(target, pattern);
  const start = unwrapped(
    scaleRowsInPlace(
      core,
      rowScales.map((scale) => 1 / scale),
    ),
    mask,
    tile,
  );
  const negated = scaleRowsInPlace(
    target,
    rowScales.map((scale) => -1 / scale),
  );
  const total = rowDots(multiply(negated, gram), negated).reduce((sum, energy, i) => sum + weights[i] * energy, 0);
  const [residual, weighted] = [alignedZeros(target), alignedZeros(target)];
  const loss = { roots: new Float32Array(weight.cols).fill(1), offset: tiled(negated, tile), weighted };
  const [values, adam] = [copyOf(start.core), jointAdam(start, total, SHORT_MEMORY)];
  const size = mask.kept.length;
  const [segment, removed] =
    pattern.kind === 'n:m' ? [pattern.of, pattern.of - pattern.keep] : [size, size - countKept(mask.kept)];
  const step: Step = (current, next, t) => {
    const share = t / Math.max(iterations, 1);
    const coreRate = learningRate * Math.min(1, (1 - share) / (1 - COOLING_FROM));
    // A step of r on each of its entries changes a block of size b by about r √b.
    const wrapperRate = coreRate / Math.sqrt(Math.max(tile.rows, tile.cols, 8) / 2);
    const pull = FIRST_PULL * (LAST_PULL / FIRST_PULL) ** (share / FIXED_FROM);
    const latent =
      settings.movingMask && share < FIXED_FROM ? { values, decay: weights.map((w) => w * pull) } : undefined;
    multiplyInto(weighted, residualInto(residual, current, loss.offset, weights), gram);
    const value = adam(current, next, { loss, coreRate, wrapperRate, latent });
    if (latent) maskInPlace(next.core, keepLargest(next.core, segment, removed, next.kept));
    return value;
  };
  const isLive = (j: number): boolean => statistics.diagonal[j] > 0;
  // H's own scale cancels between A and B, and could take either beyond the range of float16.
  const typical = medianOf(scales.filter((_, j) => isLive(j))) ?? 1;
  return {
    start,
    step,
    patience: Infinity,
    layout: mask.layout,
    rowScales: rowScales.map((scale) => scale / typical),
    columnScales: scales.map((scale, j) => (isLive(j) ? typical / scale : 0)),
  };
}
