// What ARMOR's fits share: the start at A = B = I, the loop that keeps the best iterate, and the way back.
import type { Monitor } from '../base/monitor';
import { Adam, type AdamConstants, correctedStep } from '../linalg/adam';
import {
  alignedZeros,
  type CoreStep,
  type Factors,
  fromTiles,
  gradientsFor,
  momentsFor,
  type Regroup,
  sweep,
  type TileLoss,
  toTiles,
} from '../linalg/armor';
import { scaleRowsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix, type Shape, zeros, zerosLike } from '../linalg/matrix';
import type { Compressed, Mask, MaskLayout } from './result';
import { relativeError } from './statistics';

/** Completes an iteration on `current` and returns its relative loss, then starts the following one in `next`. */
export type Step = (current: Factors, next: Factors, iteration: number) => number;

/** A fit of A S B to T, where W = diag(rowScales) · T · diag(columnScales). */
export interface Fit {
  readonly start: Factors;
  readonly step: Step;
  /** It ends after this many stalls in a row. */
  readonly patience: number;
  readonly layout: MaskLayout;
  readonly rowScales: Float64Array;
  readonly columnScales: Float64Array;
}

export interface Settings {
  readonly tile: Shape;
  readonly iterations: number;
  readonly learningRate: number;
}

function identityBlocks(size: number, block: number): Matrix {
  const blocks = zeros(size, block);
  for (let i = 0; i < size; i++) blocks.data[i * block + (i % block)] = 1;
  return blocks;
}

export function tiled(a: Matrix, tile: Shape): Matrix {
  return { ...a, data: toTiles(a.data, a, tile) };
}

export function unwrapped(core: Matrix, mask: Mask, tile: Shape): Factors {
  return {
    left: identityBlocks(core.rows, tile.rows),
    core: tiled(core, tile),
    kept: toTiles(mask.kept, core, tile),
    right: identityBlocks(core.cols, tile.cols),
  };
}

/** What one joint step needs beside the iterates. */
interface JointStep {
  readonly loss: TileLoss;
  readonly coreRate: number;
  readonly wrapperRate: number;
  readonly regroup?: Regroup;
  readonly latent?: CoreStep['latent'];
}

/**
 * Joint Adam on L / `total` (Section 3.3.1). One sweep serves the core update, the loss and the step after them:
 * the function returns the relative loss of `current` and writes `next`.
 */
export function jointAdam(
  start: Factors,
  total: number,
  given: AdamConstants,
): (current: Factors, next: Factors, step: JointStep) => number {
  // The kernel's gradients are those of L / 2, and Adam feels a gradient's scale through epsilon alone.
  const constants = { ...given, epsilon: (given.epsilon * total) / 2 };
  const [gradients, moments] = [gradientsFor(start), momentsFor(start.core)];
  const wrappers = (['left', 'right'] as const).map((side) => {
    const values = copyOf(start[side]);
    return { side, values, adam: new Adam(values, constants) };
  });
  let count = 0;
  return (current, next, { loss, coreRate, wrapperRate, regroup, latent }) => {
    const coreStep = { moments, nextKept: next.kept, step: correctedStep(coreRate, ++count, constants), latent };
    const value = sweep(current, loss, { ...gradients, core: next.core }, regroup, coreStep);
    for (const { side, values, adam } of wrappers) {
      adam.step(gradients[side], wrapperRate);
      next[side].data.set(values.data);
    }
    return relativeError(Math.max(0, value), total);
  };
}

function blankLike({ left, core, kept, right }: Factors): Factors {
  return {
    left: zerosLike(left),
    core: alignedZeros(core),
    kept: new Uint8Array(kept.length),
    right: zerosLike(right),
  };
}

interface Descent {
  readonly best: Factors;
  readonly startLoss: number;
  readonly finalLoss: number;
  readonly iterations: number;
}

export function descend({ start, step, patience }: Fit, iterations: number, monitor: Monitor): Descent {
  // The best, the current and the next iterate take turns in three buffers, so that none is ever copied.
  const buffers = [start, blankLike(start), blankLike(start)];
  let [best, current] = [start, start];
  let [startLoss, finalLoss, lastLoss] = [Infinity, Infinity, Infinity];
  let stalls = 0;
  for (let t = 0; ; t++) {
    const next = buffers.filter((buffer) => buffer !== best && buffer !== current)[0];
    const loss = step(current, next, t);
    if (t === 0) startLoss = loss;
    if (loss < finalLoss) [best, finalLoss] = [current, loss];
    stalls = lastLoss - loss < Math.max(1e-6 * lastLoss, 1e-8) ? stalls + 1 : 0;
    const diverged = !Number.isFinite(loss);
    if (!diverged) monitor.loss(t, loss);
    monitor.progress((t + 1) / (iterations + 1));
    const ended = t === iterations || stalls >= patience || loss === 0 || diverged;
    if (ended && !(loss <= 2 * finalLoss + 1e-6)) {
      monitor.warn('ARMOR diverged, so its best iterate is kept. Lower the learning rate.');
    }
    if (ended || monitor.shouldStop()) return { best, startLoss, finalLoss, iterations: t };
    [current, lastLoss] = [next, loss];
  }
}

/** Undoes the scaling: A ← diag(rowScales) A and B ← B diag(columnScales). */
export function compressedOf({ left, core, kept, right }: Factors, fit: Fit): Compressed {
  const tile = { rows: left.cols, cols: right.cols };
  for (let i = 0; i < right.rows; i++) {
    const first = i - (i % tile.cols);
    for (let j = 0; j < tile.cols; j++) right.data[i * tile.cols + j] *= fit.columnScales[first + j];
  }
  return {
    core: { ...core, data: fromTiles(core.data, core, tile) },
    mask: { kept: fromTiles(kept, core, tile), layout: fit.layout },
    wrappers: { left: scaleRowsInPlace(left, fit.rowScales), right },
  };
}
