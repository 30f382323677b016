// Passes over A S B for block-diagonal A and B, one tile at a time (native/src/armor).
import { addon } from './addon';
import { type Matrix, type Shape, zeros, zerosLike } from './matrix';

/** The core and its mask are stored tile after tile, as `toTiles` orders them. */
export interface Factors {
  /** A's blocks, [out, tile rows] */
  readonly left: Matrix;
  /** S, zero where not kept */
  readonly core: Matrix;
  readonly kept: Uint8Array;
  /** B's blocks, [in, tile columns] */
  readonly right: Matrix;
}

/** L = ‖E‖² for E = (A S B − T) √D. */
export interface TileLoss {
  /** √d */
  readonly roots: Float32Array;
  /** −T √D in tiles or, if `given`, a matrix in rows to use as E. */
  readonly residual: Matrix;
  readonly given: boolean;
}

/** Of L / 2. That of the core is not masked. */
export interface Gradients {
  readonly left: Matrix;
  readonly core: Matrix;
  readonly right: Matrix;
  /** Room for partial sums. */
  readonly shares: Matrix;
}

/** How to pick the group of each tile that gets its best support and values. */
export interface Regroup {
  readonly keep: number;
  readonly of: number;
  readonly selection: 'random' | 'greedy' | 'uniform';
  readonly norm: 'l1' | 'l2' | 'max';
  readonly seed: number;
  readonly iteration: number;
}

export interface Moments {
  readonly mean: Matrix;
  readonly square: Matrix;
}

/** Subtracts rate · mean / (√square + epsilon). */
export interface AdamStep {
  readonly rate: number;
  readonly epsilon: number;
  readonly beta1: number;
  readonly beta2: number;
}

/** Makes a sweep write the core after this step, in place of its gradient. */
interface CoreStep {
  readonly moments: Moments;
  readonly nextKept: Uint8Array;
  readonly step: AdamStep;
}

type Bytes = Shape & { data: Uint8Array };

const kernels = addon<{
  armorSweep(factors: Factors, loss: TileLoss, gradients: Gradients, regroup?: Regroup, adam?: CoreStep): number;
  armorResidual(residual: Matrix, factors: Factors, offset: Matrix): void;
  armorCurvatures(factors: Factors, roots: Float32Array): number[];
  armorAdam(next: Matrix, values: Matrix, gradient: Matrix, moments: Moments, step: AdamStep): void;
  armorRetile(to: Bytes, from: Bytes, height: number, width: number, back: boolean): void;
}>;

/** The most pieces that a sweep is split into. It does not follow the thread count, so that the sums do not. */
const BANDS = 16;

export function gradientsFor({ left, core, right }: Factors): Gradients {
  const shares = zeros(Math.min(BANDS, left.rows / left.cols), right.data.length);
  return { left: zerosLike(left), core: zerosLike(core), right: zerosLike(right), shares };
}

export function momentsFor(values: Matrix): Moments {
  return { mean: zerosLike(values), square: zerosLike(values) };
}

/** Updates one group of every tile if asked to, then returns L and writes the gradients. */
export function sweep(factors: Factors, loss: TileLoss, to: Gradients, regroup?: Regroup, adam?: CoreStep): number {
  return kernels().armorSweep(factors, loss, to, regroup, adam);
}

/** residual = A S B + offset, in rows; `offset` is in tiles. */
export function residualInto(residual: Matrix, factors: Factors, offset: Matrix): Matrix {
  kernels().armorResidual(residual, factors, offset);
  return residual;
}

/** Upper bounds on the curvature of L / 2 in each factor. */
export function curvatures(factors: Factors, roots: Float32Array): Record<'left' | 'right' | 'core', number> {
  const [left, right, core] = kernels().armorCurvatures(factors, roots);
  return { left, right, core };
}

export function adamInto(next: Matrix, values: Matrix, gradient: Matrix, moments: Moments, step: AdamStep): void {
  kernels().armorAdam(next, values, gradient, moments, step);
}

function retile<Data extends Float32Array | Uint8Array>(data: Data, shape: Shape, tile: Shape, back: boolean): Data {
  const size = data.BYTES_PER_ELEMENT;
  const bytesOf = ({ buffer, byteOffset, byteLength }: Data): Bytes => ({
    rows: shape.rows,
    cols: shape.cols * size,
    data: new Uint8Array(buffer, byteOffset, byteLength),
  });
  const reordered = data.slice() as Data;
  kernels().armorRetile(bytesOf(reordered), bytesOf(data), tile.rows, tile.cols * size, back);
  return reordered;
}

/** A copy in which each tile is contiguous, and the tiles follow one another by block rows. */
export function toTiles<Data extends Float32Array | Uint8Array>(data: Data, shape: Shape, tile: Shape): Data {
  return retile(data, shape, tile, false);
}

export function fromTiles<Data extends Float32Array | Uint8Array>(data: Data, shape: Shape, tile: Shape): Data {
  return retile(data, shape, tile, true);
}
