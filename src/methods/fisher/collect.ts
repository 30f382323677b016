// Collects gradients into the Fisher matrices of segments, within a bound on memory.
import { InputError } from '../../base/errors';
import { type Monitor, partOf } from '../../base/monitor';
import { addScaledInPlace, countKept, dot, maskInPlace } from '../../linalg/elementwise';
import { type FisherBlocks, fisherKernels } from '../../linalg/fisher';
import { type Matrix, type Matrix64, rowsOf, zeros, zeros64 } from '../../linalg/matrix';
import type { BatchGradient, GradientRequest } from '../training/model';
import {
  bytesOf,
  gather,
  keepsGradients,
  type Piece,
  type Segment,
  type SparseLayer,
  WAITING_GRADIENTS,
} from './segments';

/** The most memory that Fisher matrices take at one time. */
export const FISHER_BYTES = 1.5 * 2 ** 30;
/** The most that a sweep keeps for its way back, besides the states at a few block boundaries. */
export const SWEEP_BYTES = 0.75 * 2 ** 30;

/** The gradients of `count` batches at fixed weights. Every sweep gives the same ones, each layer's in order. */
export interface GradientSource {
  readonly count: number;
  sweep(layers: readonly number[], order: GradientRequest['order'], monitor: Monitor): AsyncIterable<BatchGradient>;
}

export interface Collected {
  readonly segment: Segment;
  readonly blocks: Omit<FisherBlocks, 'damping'>;
  /** Of the undamped F, over the weights that are kept. */
  readonly meanDiagonal: number;
  /** The sum of that diagonal. */
  readonly trace: number;
  readonly meanGradient: Float32Array;
}

export function assertFiniteGradients(squares: number): void {
  if (!Number.isFinite(squares)) throw new InputError("The model's gradients on the calibration data are not finite.");
}

export const PILOT_GRADIENTS = 8;

/** The trace of all layers' F, from the first few gradients. */
export async function pilotTrace(
  layers: readonly SparseLayer[],
  source: GradientSource,
  monitor: Monitor,
): Promise<number> {
  const count = Math.min(PILOT_GRADIENTS, source.count);
  let [squares, missing] = [0, count * layers.length];
  for await (const { batch, layer, gradient } of source.sweep([...layers.keys()], 'by batch', monitor)) {
    if (batch >= count) continue;
    squares += dot(maskInPlace(gradient, layers[layer].kept), gradient);
    if (--missing === 0) break;
  }
  return squares / count;
}

class Collector {
  private readonly rows: Matrix;
  private readonly sums?: Matrix64;
  private readonly mean: Matrix;
  private squares = 0;
  private missing: number;

  constructor(
    private readonly segment: Segment,
    private readonly count: number,
  ) {
    const { width, size, pieces } = segment;
    if (!keepsGradients(segment, count)) this.sums = zeros64(Math.ceil(width / size), (size * (size + 1)) / 2);
    this.rows = zeros(this.sums ? WAITING_GRADIENTS : count, width);
    this.mean = zeros(1, width);
    this.missing = count * pieces.length;
  }

  /** True once all gradients are in. */
  add(piece: Piece, { batch, gradient }: BatchGradient, kept: Uint8Array): boolean {
    const { rows, sums, count } = this;
    const slot = batch % rows.rows;
    const row = rowsOf(rows, slot, slot + 1);
    gather(row.data, piece, gradient.data, kept);
    const partOfRow = ({ data }: Matrix): Matrix => ({
      rows: 1,
      cols: piece.width,
      data: data.subarray(piece.offset, piece.offset + piece.width),
    });
    this.squares += dot(partOfRow(row), partOfRow(row));
    addScaledInPlace(partOfRow(this.mean), partOfRow(row), 1 / count);
    if (sums && (slot + 1 === rows.rows || batch + 1 === count)) {
      fisherKernels().addFisherBlocks(sums, rowsOf(rows, 0, slot + 1), this.segment.size);
    }
    return --this.missing === 0;
  }

  finish(survivors: number): Collected {
    const { segment, count, sums, rows, squares } = this;
    assertFiniteGradients(squares);
    return {
      segment,
      blocks: { ...(sums ? { sums } : { gradients: rows }), count, width: segment.width, size: segment.size },
      meanDiagonal: squares / count / Math.max(1, survivors),
      trace: squares / count,
      meanGradient: this.mean.data,
    };
  }
}

/** Which segments are collected together, and in what order their gradients must come. */
export class Collection {
  /** True if all the Fisher matrices can be held at once. */
  readonly fits: boolean;
  readonly sweeps: Segment[][] = [];

  constructor(
    private readonly layers: readonly SparseLayer[],
    segments: readonly Segment[],
    private readonly source: GradientSource,
    budget = FISHER_BYTES,
  ) {
    this.fits = segments.reduce((sum, segment) => sum + bytesOf(segment, source.count), 0) <= budget;
    const loads = new Map<number, { sweep: number; bytes: number }>();
    for (const segment of segments) {
      const [{ block }, bytes] = [layers[segment.pieces[0].layer], bytesOf(segment, source.count)];
      const load = loads.get(block) ?? { sweep: 0, bytes: 0 };
      const isFull = load.bytes > 0 && load.bytes + bytes > budget;
      const next = isFull ? { sweep: load.sweep + 1, bytes } : { ...load, bytes: load.bytes + bytes };
      loads.set(block, next);
      this.sweeps[next.sweep] ??= [];
      this.sweeps[next.sweep].push(segment);
    }
  }

  /** Gives each segment as soon as it is complete, and keeps none. */
  async *collect(monitor: Monitor): AsyncIterable<Collected> {
    const { layers, source, sweeps } = this;
    for (const [index, segments] of sweeps.entries()) {
      const takers = layers.map((): [Segment, Piece][] => []);
      for (const segment of segments) for (const piece of segment.pieces) takers[piece.layer].push([segment, piece]);
      const wanted = [...layers.keys()].filter((layer) => takers[layer].length > 0);
      const part = partOf(monitor, index / sweeps.length, (index + 1) / sweeps.length);
      const open = new Map<Segment, Collector>();
      for await (const arrived of source.sweep(wanted, this.fits ? 'by batch' : 'by block', part)) {
        for (const [segment, piece] of takers[arrived.layer]) {
          const collector = open.get(segment) ?? new Collector(segment, source.count);
          open.set(segment, collector);
          if (!collector.add(piece, arrived, layers[arrived.layer].kept)) continue;
          open.delete(segment);
          yield collector.finish(
            segment.pieces.reduce(
              (sum, { layer, from, to }) => sum + countKept(layers[layer].kept.subarray(from, to)),
              0,
            ),
          );
        }
      }
    }
  }
}
