// Weights stored as codes beside their scales: FP8, and compressed-tensors' packed and plain integers.
// Each is presented as one tensor, `<module>.weight`, with w = (code − zero point) · scale.
import * as z from 'zod';
import { InputError } from '../../base/errors';
import { applyScalesInPlace, unpackFieldsInto } from '../../linalg/codec';
import { transpose } from '../../linalg/dense';
import { type Matrix, type Shape, zeros } from '../../linalg/matrix';
import type { Checkpoint, StoredTensor } from '../checkpoint';
import { countOf } from '../storage-types';
import { readValues, sourceOf, type TensorSource } from '../stored';

const block = z.tuple([z.int().positive(), z.int().positive()]).nullish();
const weights = z.object({ num_bits: z.number().optional(), block_structure: block.catch(null) });
const SETTINGS = z
  .object({ weight_block_size: block, config_groups: z.record(z.string(), z.object({ weights })).nullish() })
  .catch({});

interface Parts {
  readonly codes: StoredTensor;
  readonly scale: StoredTensor;
  readonly zeroPoint?: StoredTensor;
  /** Each column's group, where activation order has scattered them. */
  readonly groups?: StoredTensor;
  /** Present if the codes are packed into 32-bit words. */
  readonly shape?: StoredTensor;
}

interface Layout extends Shape {
  /** The shape of the table of scales. */
  readonly tiles: Shape;
  readonly tile: Shape;
  /** Of a packed code. */
  readonly bits?: number;
}

/** What config.json says that the shapes alone may leave open. */
interface Hints {
  readonly bits: readonly (number | undefined)[];
  readonly blocks: readonly (readonly [number, number])[];
}

function hintsOf(config: Checkpoint['config']): Hints {
  const { weight_block_size, config_groups } = SETTINGS.parse(config.quantization_config ?? config.compression_config);
  const schemes = Object.values(config_groups ?? {}).map((group) => group.weights);
  return {
    bits: schemes.length > 0 ? schemes.map((scheme) => scheme.num_bits) : [4, 8, 2],
    blocks: [weight_block_size, ...schemes.map((scheme) => scheme.block_structure)].filter((size) => size != null),
  };
}

function partsOf(codes: StoredTensor, byName: ReadonlyMap<string, StoredTensor>): Parts | undefined {
  const weight = codes.name.replace(/_packed$/, '');
  const part = (suffix: string): StoredTensor | undefined => byName.get(`${weight}_${suffix}`);
  const scale = part('scale') ?? part('scale_inv');
  const shape = weight === codes.name ? undefined : part('shape');
  const holdsCodes = shape ? codes.dtype === 'I32' : weight === codes.name && /^(I8|F8_.*)$/.test(codes.dtype);
  if (!scale || !holdsCodes || codes.shape.length !== 2) return undefined;
  return { codes, scale, shape, zeroPoint: part('zero_point'), groups: part('g_idx') };
}

function readAll(tensor: StoredTensor): Float32Array {
  return readValues(tensor, new Float32Array(countOf(tensor.shape)));
}

function wordsFor(count: number, bits: number): number {
  return Math.ceil((count * bits) / 32);
}

/** The layout, or why there is none, as a clause. */
function layoutOf({ codes, scale, zeroPoint, groups, shape }: Parts, hints: Hints): Layout | string {
  const [rows, cols] = shape && countOf(shape.shape) === 2 ? readAll(shape) : codes.shape;
  const bits = shape && hints.bits.find((width) => width && wordsFor(cols, width) === codes.shape[1]);
  if (shape && !(bits && [2, 4, 8].includes(bits))) return 'the codes are not packed at 2, 4 or 8 bits';
  const [down = 1, across = 1] = scale.shape;
  const fits = ([high, wide]: readonly number[]): boolean =>
    Math.ceil(rows / high) === down && Math.ceil(cols / wide) === across;
  const tile = [...hints.blocks, [Math.ceil(rows / down), Math.ceil(cols / across)]].find(fits);
  const zeroCount = (bits && zeroPoint?.dtype === 'I32' ? wordsFor(down, bits) : down) * across;
  const counts = [
    [scale, down * across],
    [zeroPoint, zeroCount],
    [groups, cols],
  ] as const;
  if (!tile || rows !== codes.shape[0] || counts.some(([part, count]) => part && countOf(part.shape) !== count)) {
    return 'the scales do not fit the shape of the codes';
  }
  return { rows, cols, bits, tiles: { rows: down, cols: across }, tile: { rows: tile[0], cols: tile[1] } };
}

function zeroPointsOf({ zeroPoint }: Parts, { tiles, bits }: Layout): Matrix {
  if (!zeroPoint) return zeros(tiles.rows, tiles.cols);
  if (!bits || zeroPoint.dtype !== 'I32') return { ...tiles, data: readAll(zeroPoint) };
  // They are packed down the rows, so the words are transposed first.
  const words = new Int32Array(zeroPoint.bytes / 4);
  zeroPoint.file.readInto(new Uint8Array(words.buffer), zeroPoint.offset);
  const down = words.length / tiles.cols;
  const byColumn = words.map((_, index) => words[(index % down) * tiles.cols + Math.floor(index / down)]);
  return transpose(unpackFieldsInto(zeros(tiles.cols, tiles.rows), bits, new Uint8Array(byColumn.buffer)));
}

function columnTiles({ groups }: Parts, { cols, tile, tiles }: Layout): Int32Array {
  const listed = groups && Int32Array.from(readAll(groups));
  // −1 marks an index that was never filled in.
  if (!listed || listed.includes(-1)) return Int32Array.from({ length: cols }, (_, column) => column / tile.cols);
  if (listed.some((group) => group < 0 || group >= tiles.cols))
    throw new InputError(`${groups.name} names a group that has no scale.`);
  return listed;
}

function readRows(parts: Parts, layout: Layout, values: Matrix, start: number): void {
  const { codes, scale } = parts;
  const rowBytes = codes.bytes / layout.rows;
  if (layout.bits)
    unpackFieldsInto(values, layout.bits, codes.file.read(codes.offset + start * rowBytes, values.rows * rowBytes));
  else readValues(codes, values.data, start * layout.cols);
  // MXFP8 keeps its power-of-two scales as plain bytes.
  const scales = { ...layout.tiles, data: readAll(scale.dtype === 'U8' ? { ...scale, dtype: 'F8_E8M0' } : scale) };
  const rows = Int32Array.from({ length: values.rows }, (_, row) => (start + row) / layout.tile.rows);
  applyScalesInPlace(values, scales, zeroPointsOf(parts, layout), { rows, cols: columnTiles(parts, layout) });
}

function scaledSource(parts: Parts, hints: Hints): TensorSource {
  const { codes } = parts;
  const stored: StoredTensor[] = Object.values(parts).filter((part) => part !== undefined);
  const layout = stored.map((part) => sourceOf(part).fault).find(Boolean) ?? layoutOf(parts, hints);
  const common = {
    name: codes.name.replace(/_packed$/, ''),
    bytes: stored.reduce((sum, part) => sum + part.bytes, 0),
    real: true,
    stored,
  };
  if (typeof layout === 'string') return { ...sourceOf(codes), ...common, fault: layout };
  return {
    ...common,
    dtype: layout.bits ? `INT${layout.bits}` : codes.dtype.replace(/^I8$/, 'INT8'),
    shape: [layout.rows, layout.cols],
    read: (data, start, end) => readRows(parts, layout, { rows: end - start, cols: layout.cols, data }, start),
  };
}

/** The tensors in order, with each quantized weight's parts joined into one. */
export function withScalesApplied(tensors: readonly StoredTensor[], config: Checkpoint['config']): TensorSource[] {
  const byName = new Map(tensors.map((tensor) => [tensor.name, tensor]));
  const hints = hintsOf(config);
  const sources = tensors.map((tensor) => {
    const parts = partsOf(tensor, byName);
    return parts ? scaledSource(parts, hints) : sourceOf(tensor);
  });
  const joined = new Set(sources.flatMap((source) => source.stored?.slice(1) ?? []));
  return sources.filter((_, index) => !joined.has(tensors[index]));
}
