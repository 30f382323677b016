// Cuts the layers' weights into blocks, and gathers blocks into segments: runs whose Fisher matrix is stored as one.
import { InputError } from '../../base/errors';
import { countKept, maskInPlace } from '../../linalg/elementwise';
import { fisherKernels } from '../../linalg/fisher';
import type { Matrix } from '../../linalg/matrix';

/** A layer on its way to a sparsity. Never written. */
export interface SparseLayer {
  readonly weight: Matrix;
  readonly kept: Uint8Array;
  /** The block of the network that computes it. */
  readonly block: number;
}

/** A layer's entries `from` to `to`, which are the `width` coordinates of a segment from `offset` on. */
export interface Piece {
  readonly layer: number;
  readonly from: number;
  readonly to: number;
  readonly offset: number;
  /** Less than to − from if the weights that are pruned have no coordinates. */
  readonly width: number;
}

export interface Segment {
  readonly pieces: readonly Piece[];
  readonly width: number;
  /** Of a block. */
  readonly size: number;
}

/** Gradients that wait to be added to the blocks' sums in one product. */
export const WAITING_GRADIENTS = 32;

const USUAL_SEGMENT_BYTES = 2 ** 29;
/** Desktop VS Code allows no allocation of 2 GiB. */
const LARGEST_SEGMENT_BYTES = 1.9 * 2 ** 30;

/** The smaller of two forms: all `count` gradients in float32, or the blocks' triangles in float64. */
export function bytesPerCoordinate(size: number, count: number): number {
  return 4 * Math.min(count, size + 1 + WAITING_GRADIENTS);
}

/** The pieces of a gradient arrive at different times, so a block across layers keeps the gradients themselves. */
export function keepsGradients({ pieces, size }: Segment, count: number): boolean {
  return pieces.length > 1 || bytesPerCoordinate(size, count) === 4 * count;
}

export function bytesOf(segment: Segment, count: number): number {
  return segment.width * (keepsGradients(segment, count) ? 4 * count : bytesPerCoordinate(segment.size, count));
}

function widestSegment(size: number, count: number): number {
  return size * Math.max(1, Math.floor(USUAL_SEGMENT_BYTES / (size * bytesPerCoordinate(size, count))));
}

function segmentOf(pieces: readonly Piece[], size: number, count: number): Segment {
  const width = pieces.reduce((sum, piece) => sum + piece.width, 0);
  const segment = { pieces, width, size: Math.min(size, width) };
  if (bytesOf(segment, count) > LARGEST_SEGMENT_BYTES) {
    throw new InputError(
      `A block of ${segment.size} weights with ${count} gradients needs 2 GB or more in one piece. Lower blockSize or gradients.`,
    );
  }
  return segment;
}

/** Blocks of consecutive weights, pruned or not, that may span rows but never layers. */
export function blocksWithinLayers(
  layers: readonly SparseLayer[],
  sizeFor: (length: number) => number,
  count: number,
): Segment[] {
  return layers.flatMap(({ kept: { length } }, layer) => {
    const size = sizeFor(length);
    const widest = widestSegment(size, count);
    return Array.from({ length: Math.ceil(length / widest) }, (_, index) => {
      const [from, to] = [index * widest, Math.min(length, (index + 1) * widest)];
      return segmentOf([{ layer, from, to, offset: 0, width: to - from }], size, count);
    });
  });
}

/** Blocks of the surviving weights of all layers, joined into one vector. */
export function blocksOfSurvivors(layers: readonly SparseLayer[], size: number, count: number): Segment[] {
  const segments: Segment[] = [];
  let [pieces, offset]: [Piece[], number] = [[], 0];
  for (const [layer, { kept }] of layers.entries()) {
    let [to, left] = [0, countKept(kept)];
    while (left > 0) {
      const whole = offset > 0 ? 0 : Math.min(left - (left % size), widestSegment(size, count));
      const [from, width] = [to, whole || Math.min(left, size - offset)];
      for (let found = 0; found < width; to++) found += kept[to];
      pieces.push({ layer, from, to, offset, width });
      [left, offset] = [left - width, (offset + width) % size];
      if (offset === 0) segments.push(segmentOf(pieces.splice(0), size, count));
    }
  }
  return offset > 0 ? [...segments, segmentOf(pieces, size, count)] : segments;
}

/** Copies a layer's values into a segment's vector, with zeros for those that are not kept. */
export function gather(vector: Float32Array, piece: Piece, values: Float32Array, kept: Uint8Array): void {
  const { from, to, offset, width } = piece;
  const [data, part, mask] = [
    vector.subarray(offset, offset + width),
    values.subarray(from, to),
    kept.subarray(from, to),
  ];
  if (width < to - from) {
    fisherKernels().packKept(data, part, mask);
  } else {
    data.set(part);
    maskInPlace({ rows: 1, cols: width, data }, mask);
  }
}

/** Calls `visit` with the place in the layer and the coordinate of each weight of a piece that is kept. */
export function eachKept(
  { from, to, offset, width }: Piece,
  kept: Uint8Array,
  visit: (at: number, coordinate: number) => void,
): void {
  const skipped = Number(width === to - from);
  for (let at = from, coordinate = offset; at < to; at++) {
    if (kept[at]) visit(at, coordinate++);
    else coordinate += skipped;
  }
}
