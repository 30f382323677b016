// A packed layer's dense equivalent.
import { InputError } from '../../base/errors';
import { indexBits, unpackBitsInto } from '../../linalg/bits';
import { countKept, maskInPlace } from '../../linalg/elementwise';
import { denseOf } from '../../linalg/factors';
import { decodeInto, levelsOf } from '../../linalg/levels';
import { type Matrix, type Shape, zeros } from '../../linalg/matrix';
import type { StoredTensor } from '../checkpoint';
import { countOf, decode, encode } from '../storage-types';
import { sourceOf } from '../stored';
import { scatter, spanOf } from '../strides';
import { type GridInfo, type LayerInfo, maskFields, type PackedTensor, partsOfLayer, tilesOf } from './manifest';
import { decodeMask, spread } from './masks';

export type Parts = (part: string) => StoredTensor | undefined;

/** A layer is decoded whole, and Electron cannot allocate 2 GiB at once. */
const MOST_WEIGHTS = 500_000_000;

function isConsistent({ dtype, shape }: PackedTensor, layer: LayerInfo): boolean {
  const { rows, cols, order, mask, wrappers, lowRank } = layer;
  const weights = rows * cols;
  return (
    ['F64', 'F32', 'F16', 'BF16'].includes(dtype) &&
    weights === countOf(shape) &&
    (!order || (countOf(order.shape) === weights && spanOf(order) === weights)) &&
    (!mask || (cols % mask.size === 0 && mask.kept <= weights && Number.isInteger(maskFields(mask, layer)[0]))) &&
    (!wrappers || (rows % wrappers.left === 0 && cols % wrappers.right === 0)) &&
    (lowRank?.rank ?? 0) <= Math.max(rows, cols)
  );
}

/** The type of a layer's unquantized values. */
export function valueTypeOf(dtype: string): string {
  return dtype === 'F64' ? 'F32' : dtype;
}

/** Why the layer cannot be decoded, as a clause. */
export function faultOfLayer(tensor: PackedTensor, layer: LayerInfo, parts: Parts): string | undefined {
  if (!isConsistent(tensor, layer)) return 'the sizes in the manifest do not fit one another';
  if (layer.rows * layer.cols > MOST_WEIGHTS) return 'it is too large to unpack';
  for (const [name, { dtype, shape }] of partsOfLayer(layer, valueTypeOf(tensor.dtype))) {
    const part = parts(name);
    if (part?.dtype !== dtype || part.shape.join() !== shape.join())
      return `its part "${name}" is missing or of the wrong size`;
    const { fault } = sourceOf(part);
    if (fault) return fault;
  }
  return undefined;
}

/** The layer's values as a checkpoint would store them: in the tensor's order and type. It must have no fault. */
export function unpackLayer({ name, dtype }: PackedTensor, layer: LayerInfo, parts: Parts): Uint8Array {
  const { rows, cols, order, mask, grid, wrappers, lowRank } = layer;
  const damaged = (part: string): InputError => new InputError(`${name} cannot be read: its ${part} is damaged.`);
  const bytesOf = (part: string): Uint8Array => {
    const { file, offset, bytes } = parts(part) as StoredTensor;
    return file.read(offset, bytes);
  };
  const floatsOf = (part: string): Float32Array => decode((parts(part) as StoredTensor).dtype, bytesOf(part));
  const matrixOf = (prefix: string, shape: Shape, info?: GridInfo, kept?: Uint8Array): Matrix => {
    const matrix = zeros(shape.rows, shape.cols);
    if (!info) {
      const values = floatsOf(`${prefix}values`);
      return { ...matrix, data: kept ? spread(matrix.data, values, kept) : values };
    }
    const { bits, tile } = info;
    const tiles = tilesOf(info, shape);
    const fields = (part: string, count: number): Uint8Array =>
      unpackBitsInto(new Uint8Array(count), bytesOf(prefix + part), bits);
    const columnGroups = info.columnGroups
      ? unpackBitsInto(new Int32Array(shape.cols), bytesOf(`${prefix}column_groups`), indexBits(tiles.cols))
      : undefined;
    if (columnGroups?.some((group) => group >= tiles.cols)) throw damaged('list of column groups');
    const scales = { ...tiles, data: floatsOf(`${prefix}scales`) };
    const zeroPoints = info.zeroPoints ? fields('zero_points', scales.data.length) : undefined;
    const offsets = info.offsets ? floatsOf(`${prefix}offsets`) : undefined;
    const levels = levelsOf({ bits, tile, scales, zeroPoints, offsets, columnGroups }, shape);
    if (!kept) return decodeInto(matrix, fields('codes', matrix.data.length), levels);
    const codes = spread(new Uint8Array(kept.length), fields('codes', countKept(kept)), kept);
    return maskInPlace(decodeInto(matrix, codes, levels), kept);
  };
  const kept = mask && decodeMask(mask, layer, bytesOf('mask'));
  if (kept && countKept(kept) !== mask.kept) throw damaged('mask');
  const { data } = denseOf({
    core: matrixOf('', layer, grid, kept),
    wrappers: wrappers && {
      left: { rows, cols: wrappers.left, data: floatsOf('left_wrapper') },
      right: { rows: cols, cols: wrappers.right, data: floatsOf('right_wrapper') },
    },
    lowRank: lowRank && {
      left: matrixOf('left_', { rows, cols: lowRank.rank }, lowRank.leftGrid),
      right: matrixOf('right_', { rows: lowRank.rank, cols }, lowRank.rightGrid),
    },
  });
  return encode(dtype, order ? scatter(new Float32Array(data.length), data, order) : data);
}
