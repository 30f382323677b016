// The free values of a result, and the chain rule from its dense equivalent to them.

import type { Random } from '../../base/random';
import { multiply, multiplyInto, transpose } from '../../linalg/dense';
import { maskInPlace } from '../../linalg/elementwise';
import { copyOf, type Matrix, rowsOf, type Shape, zeros } from '../../linalg/matrix';
import { blockDiagonalTimes, type Compressed, denseOf, type LowRank } from '../result';
import type { TrainingStep } from './loop';
import type { Measured, TrainingModel } from './model';

/** A layer's weight as a function of some parameters. */
export interface Parametrized {
  readonly parameters: readonly Matrix[];
  weight(): Matrix;
  /** One for each parameter, from the gradient of `weight`, which it uses up. */
  gradientsFrom(gradient: Matrix): Matrix[];
}

/** A learner's `measure`, for one of these in each of the job's layers. Each call writes over the last one's gradients. */
export function measureThrough(
  model: TrainingModel,
  layers: readonly Parametrized[],
  teacherShare: number,
): (step: Pick<TrainingStep, 'batch'>) => Promise<Measured> {
  let spent: Matrix[] | undefined;
  return async ({ batch }) => {
    const weights = layers.map((layer) => layer.weight());
    const { loss, gradients } = await model.gradients(weights, batch, { teacherShare }, spent);
    spent = gradients;
    return { loss, gradients: layers.flatMap((layer, at) => layer.gradientsFrom(gradients[at])) };
  };
}

export function parametersOf(layers: readonly Parametrized[]): Matrix[] {
  return layers.flatMap((layer) => layer.parameters);
}

/** LoRA's start (Hu et al., 2021): B = 0, and A uniform within ± 1 / √in. */
export function freshFactors({ rows, cols }: Shape, rank: number, random: Random): LowRank {
  const data = Float32Array.from({ length: rank * cols }, () => (2 * random.uniform() - 1) / Math.sqrt(cols));
  return { left: zeros(rows, rank), right: { rows: rank, cols, data } };
}

/** With G the gradient of scale · B A: scale · G Aᵀ and scale · Bᵀ G. */
export function factorGradients({ left, right }: LowRank, gradient: Matrix, scale = 1): Matrix[] {
  if (left.cols === 0) return [copyOf(left), copyOf(right)];
  return [
    multiply(gradient, right, { transposeB: true, alpha: scale }),
    multiply(left, gradient, { transposeA: true, alpha: scale }),
  ];
}

/** The diagonal blocks of a bᵀ, stacked into [rows, size]. */
function diagonalBlocks(a: Matrix, b: Matrix, size: number): Matrix {
  const blocks = zeros(a.rows, size);
  for (let top = 0; top < a.rows; top += size) {
    const [to, left, right] = [blocks, a, b].map((matrix) => rowsOf(matrix, top, top + size));
    multiplyInto(to, left, right, { transposeB: true });
  }
  return blocks;
}

export const copyOfPair = ({ left, right }: LowRank): LowRank => ({ left: copyOf(left), right: copyOf(right) });

/** A copy of a result without grids, whose kept weights, wrappers and factors are trained. */
export class Trainable implements Parametrized {
  readonly result: Compressed;
  /** The matrices inside `result`. */
  readonly parameters: readonly Matrix[];

  constructor({ core, mask, wrappers, lowRank }: Compressed) {
    this.result = {
      core: copyOf(core),
      mask,
      wrappers: wrappers && copyOfPair(wrappers),
      lowRank: lowRank && copyOfPair(lowRank),
    };
    const pairs = [this.result.wrappers, this.result.lowRank];
    this.parameters = [this.result.core, ...pairs.flatMap((pair) => (pair ? [pair.left, pair.right] : []))];
  }

  weight(): Matrix {
    return denseOf(this.result);
  }

  gradientsFrom(gradient: Matrix): Matrix[] {
    const { core, mask, wrappers, lowRank } = this.result;
    const ofFactors = lowRank ? factorGradients(lowRank, gradient) : [];
    const masked = (ofCore: Matrix): Matrix => (mask ? maskInPlace(ofCore, mask.kept) : ofCore);
    if (!wrappers) return [masked(gradient), ...ofFactors];
    // Ŵ = A C B gives G Bᵀ Cᵀ for A, Aᵀ G Bᵀ for C, and (A C)ᵀ G for B.
    const { left, right } = wrappers;
    const flipped = transpose(gradient);
    const throughRight = transpose(blockDiagonalTimes(right, flipped));
    return [
      masked(blockDiagonalTimes(left, throughRight, true)),
      diagonalBlocks(throughRight, core, left.cols),
      diagonalBlocks(transpose(blockDiagonalTimes(left, core)), flipped, right.cols),
      ...ofFactors,
    ];
  }
}
