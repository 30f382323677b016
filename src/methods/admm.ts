// The ADMM of ALPS (Meng, Behdin, Wang and Mazumder, 2024): min tr((B − B0) A (B − B0)ᵀ) over sparse B,
// for an A with a unit diagonal. The start and the penalty schedule are those of the authors' code.
import { type Monitor, partOf } from '../base/monitor';
import { choleskyInPlace, solveRowsInPlace } from '../linalg/dense';
import { addScaledInPlace, countKept, maskInPlace, subtract } from '../linalg/elementwise';
import { admmPull, conjugateGradients, countDifferent } from '../linalg/masked';
import { copyOf, type Matrix, type Shape, submatrix, zerosLike } from '../linalg/matrix';
import { maskFromScores, type Pattern } from './pattern';
import type { Mask } from './result';
import { energy, relativeError } from './statistics';

const CHECK_PERIOD = 3;
const MAX_RHO = 1e6;
/** The loss between checks is measured on this many rows; on all of them it would cost a third more. */
const WATCHED_ROWS = 32;

export interface Penalty {
  readonly rho: number;
  /** Whether the mask has begun to move. */
  readonly started: boolean;
  readonly action?: 'restart' | 'stop';
}

/** The schedule, at a check after `iteration` at which `changed` mask entries differ and `kept` are kept. */
export function nextPenalty({ rho, started }: Penalty, changed: number, kept: number, iteration: number): Penalty {
  const settled = iteration >= 30 && changed < 0.0003 * kept;
  const raised = (factor: number): Penalty => ({
    rho: Math.min(rho * factor, MAX_RHO),
    started: true,
    action: settled || changed === 0 ? 'stop' : undefined,
  });
  if (changed > 0.1 * kept) return raised(1.3);
  if (changed > 0.005 * kept) return raised(1.2);
  if (started) return raised(changed > 0 ? 1.1 : 1);
  return { rho: rho / 5, started, action: settled ? 'stop' : changed > 0 ? 'restart' : undefined };
}

/** The updates (4). Z = B + V / ρ holds both D, on the mask, and V / ρ, off it. */
export class Admm {
  readonly z: Matrix;
  mask: Mask;
  /** B − B0 */
  private readonly move: Matrix;
  private lastRho = 0;
  private factor?: { rho: number; lower: Matrix };

  constructor(
    private readonly dense: Matrix,
    private readonly gram: Matrix,
    private readonly pattern: Pattern,
  ) {
    this.z = copyOf(dense);
    this.move = zerosLike(dense);
    this.mask = maskFromScores(dense, pattern, 'matrix');
  }

  /** B = B0 + (ρ (D − B0) − V) (A + ρ I)⁻¹, which is (4) without the product B0 A. */
  step(rho: number): void {
    if (this.factor?.rho !== rho) {
      const shifted = this.factor?.lower ?? zerosLike(this.gram);
      shifted.data.set(this.gram.data);
      for (let j = 0; j < shifted.rows; j++) shifted.data[j * shifted.cols + j] += rho;
      this.factor = { rho, lower: choleskyInPlace(shifted) };
    }
    admmPull(this.move, this.z, this.dense, this.mask.kept, rho, this.lastRho);
    addScaledInPlace(this.z, solveRowsInPlace(this.move, this.factor.lower));
    this.mask = maskFromScores(this.z, this.pattern, 'matrix');
    this.lastRho = rho;
  }

  /** B */
  iterate(): Matrix {
    return addScaledInPlace(copyOf(this.dense), this.move);
  }
}

export interface AdmmSettings {
  /** The most ADMM iterations. */
  readonly iterations: number;
  /** The first penalty. */
  readonly rho: number;
  /** Steps of conjugate gradients on the final mask. */
  readonly refitSteps: number;
}

export const ADMM_DEFAULTS: AdmmSettings = { iterations: 300, rho: 0.1, refitSteps: 10 };

export interface Pruned {
  readonly core: Matrix;
  readonly mask: Mask;
}

/** The relative loss of D on evenly spaced rows. */
function watcher(dense: Matrix, gram: Matrix): (admm: Admm) => number {
  const { cols } = dense;
  const count = Math.min(dense.rows, WATCHED_ROWS);
  const rows = Array.from({ length: count }, (_, i) => Math.floor((i * dense.rows) / count));
  const watched = submatrix(dense, rows, undefined);
  const total = energy(watched, gram);
  const kept = new Uint8Array(count * cols);
  return ({ z, mask }) => {
    for (const [i, row] of rows.entries()) kept.set(mask.kept.subarray(row * cols, (row + 1) * cols), i * cols);
    return relativeError(energy(subtract(watched, maskInPlace(submatrix(z, rows, undefined), kept)), gram), total);
  };
}

/** The last B, or the best watched D if the user stops it. */
function search(dense: Matrix, gram: Matrix, pattern: Pattern, settings: AdmmSettings, monitor: Monitor): Matrix {
  let admm = new Admm(dense, gram, pattern);
  let checked = admm.mask.kept;
  const kept = countKept(checked);
  if (kept === 0 || kept === checked.length) return copyOf(dense);
  const lossOf = watcher(dense, gram);
  const best = copyOf(dense);
  let bestLoss = lossOf(admm);
  monitor.loss(0, bestLoss);
  let penalty: Penalty = { rho: settings.rho, started: false };
  for (let t = 0; t < settings.iterations && penalty.action !== 'stop'; t++) {
    // It usually ends after 30 to 50 iterations, well before the cap.
    monitor.progress(Math.max(t / settings.iterations, 1 - Math.exp(-t / 15)));
    if (monitor.shouldStop()) return best;
    admm.step(penalty.rho);
    if ((t + 1) % CHECK_PERIOD !== 0) continue;
    const loss = lossOf(admm);
    monitor.loss(t + 1, loss);
    if (loss < bestLoss) best.data.set(admm.z.data);
    bestLoss = Math.min(loss, bestLoss);
    penalty = nextPenalty(penalty, countDifferent(checked, admm.mask.kept), kept, t);
    checked = admm.mask.kept;
    if (penalty.action === 'restart') admm = new Admm(dense, gram, pattern);
  }
  return admm.iterate();
}

/**
 * Prunes `dense` (B0) under `gram` (A), both already scaled by `unitGram`; so is the result.
 * Throws NotPositiveDefinite if A + ρ I is not, so call it inside `withRisingDamping`.
 */
export function admmPrune(
  dense: Matrix,
  gram: Matrix,
  pattern: Pattern,
  settings: AdmmSettings,
  monitor: Monitor,
): Pruned {
  const iterate = search(dense, gram, pattern, settings, partOf(monitor, 0, 0.9));
  const mask = maskFromScores(iterate, pattern, 'matrix');
  const steps = settings.refitSteps;
  const onStep = (step: number): boolean => {
    monitor.progress(0.9 + (0.1 * step) / (steps + 1));
    return false;
  };
  return { core: conjugateGradients(dense, gram, mask.kept, iterate, { steps, tolerance: 1e-6, onStep }), mask };
}

/** In float32 GEMM flops that take as long, for the usual number of iterations. */
export function admmFlops({ rows, cols }: Shape, { iterations, refitSteps }: AdmmSettings): number {
  const product = 2 * rows * cols ** 2;
  return (
    Math.min(iterations, 35) * (1.15 * product + 0.17 * cols ** 3 + 300 * rows * cols) + (refitSteps + 1) * product
  );
}
