// Passes over A S B for block-diagonal A and B, one tile at a time (native/src/armor).
import type { AdamStep, Moments } from './adam';
import { addon } from './addon';
import type { Matrix, Shape } from './matrix';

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
  /** −T √D, in tiles */
  readonly offset: Matrix;
  /** Makes the loss E · weighted instead, for a matrix in rows such as E H. */
  readonly weighted?: Matrix;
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

/** Makes a sweep write the core after this step, in place of its gradient. */
export interface CoreStep {
  readonly moments: Moments;
  readonly nextKept: Uint8Array;
  readonly step: AdamStep;
  /**
   * Unmasked values to move instead of the core; the caller then chooses the next mask. The gradient of each removed
   * one gains its value times its row's `decay`.
   */
  readonly latent?: { readonly values: Matrix; readonly decay: Float32Array };
}

type Bytes = Shape & { data: Uint8Array };

const kernels = addon<{
  armorSweep(factors: Factors, loss: TileLoss, gradients: Gradients, regroup?: Regroup, adam?: CoreStep): number;
  armorResidual(residual: Matrix, factors: Factors, offset: Matrix, weights: Float32Array): void;
  armorMisalignment(array: Float32Array): number;
  armorCurvatures(factors: Factors, roots: Float32Array): number[];
  armorRetile(to: Bytes, from: Bytes, height: number, width: number, back: boolean): void;
}>;

/** The most pieces that a sweep is split into. It does not follow the thread count, so that the sums do not. */
const BANDS = 16;

/** Zeros that start on a cache line, so that no vector straddles two. */
export function alignedZeros({ rows, cols }: Shape): Matrix {
  const padded = new Float32Array(rows * cols + 16);
  const skip = kernels().armorMisalignment(padded);
  return { rows, cols, data: padded.subarray(skip, skip + rows * cols) };
}

export function gradientsFor({ left, core, right }: Factors): Gradients {
  const shares = alignedZeros({ rows: Math.min(BANDS, left.rows / left.cols), cols: right.data.length });
  return { left: alignedZeros(left), core: alignedZeros(core), right: alignedZeros(right), shares };
}

export function momentsFor(values: Shape): Moments {
  return { mean: alignedZeros(values), square: alignedZeros(values) };
}

/** Updates one group of every tile if asked to, then returns L and writes the gradients. */
export function sweep(factors: Factors, loss: TileLoss, to: Gradients, regroup?: Regroup, adam?: CoreStep): number {
  return kernels().armorSweep(factors, loss, to, regroup, adam);
}

/** residual = diag(weights) (A S B + offset), in rows; `offset` is in tiles. */
export function residualInto(residual: Matrix, factors: Factors, offset: Matrix, weights: Float32Array): Matrix {
  kernels().armorResidual(residual, factors, offset, weights);
  return residual;
}

/** Upper bounds on the curvature of L / 2 in each factor. */
export function curvatures(factors: Factors, roots: Float32Array): Record<'left' | 'right' | 'core', number> {
  const [left, right, core] = kernels().armorCurvatures(factors, roots);
  return { left, right, core };
}

function retile<Data extends Float32Array | Uint8Array>(data: Data, shape: Shape, tile: Shape, back: boolean): Data {
  const size = data.BYTES_PER_ELEMENT;
  const bytesOf = ({ buffer, byteOffset, byteLength }: Data): Bytes => ({
    rows: shape.rows,
    cols: shape.cols * size,
    data: new Uint8Array(buffer, byteOffset, byteLength),
  });
  const reordered = (size === 4 && !back ? alignedZeros(shape).data : data.slice()) as Data;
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
