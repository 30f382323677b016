// Which tensors differ between two checkpoints, also of different formats.
import { InputError } from '../base/errors';
import type { Monitor } from '../base/monitor';
import type { StoredTensor } from '../formats/checkpoint';
import { countOf, findStorageType } from '../formats/storage-types';
import { isMissing } from '../formats/stored';
import { transpose } from '../linalg/dense';
import type { Matrix } from '../linalg/matrix';
import { bindTransformer } from '../models/families/bind';
import { Names, WRAPPERS } from '../models/families/names';
import { familyOf } from '../models/families/table';
import type { Model, ModelTensor } from '../models/model';
import type { TensorDiff } from '../protocol/reports';
import { placementsIn } from './export/convert/families';
import { type Placement, placed, reordered } from './export/placement';

const VALUES_PER_CHUNK = 1 << 20;
/** Each chunk of a transposed tensor takes a pass over all of it, so there are few. */
const TURNED_PER_CHUNK = 1 << 26;
/** Float32 cannot tell all their values apart. */
const WIDE_TYPES = ['F64', 'I64', 'U64', 'I32', 'U32'];

export interface Side {
  readonly model: Model;
  readonly tensor: ModelTensor;
  /** Present if its rows or values must be changed to compare with a GGUF file's. */
  readonly placement?: Placement;
}

/** Names a tensor by its place in the architecture, or else without the prefix of a wrapper such as DataParallel. */
function keysOf({ checkpoint, tensors }: Model, byPlace: boolean): Map<string, string> {
  const family = byPlace ? familyOf(checkpoint) : undefined;
  const names = family && new Names(family, checkpoint.format === 'gguf' ? 'gguf' : 'hub');
  return new Map(
    tensors.map(({ name }) => {
      const place = names?.placeOf(name);
      return [name, place ? `${place.slot} of block ${place.block}` : name.replace(WRAPPERS, '')];
    }),
  );
}

/** For each tensor of `a`, the one of `b` with its name, or failing that with its key. */
function match(a: Model, b: Model): Map<string, string> {
  const byPlace = [a, b].every(({ checkpoint }) => familyOf(checkpoint));
  const [keysA, keysB] = [keysOf(a, byPlace), keysOf(b, byPlace)];
  const free = new Map([...keysB].filter(([name]) => !keysA.has(name)).map(([name, key]) => [key, name]));
  const pairs = new Map<string, string>();
  for (const [name, key] of keysA) {
    const other = keysB.has(name) ? name : free.get(key);
    if (other !== undefined) pairs.set(name, other);
    if (other !== name) free.delete(key);
  }
  return pairs;
}

function placementsBeside(model: Model, other: Model): Map<string, Placement> {
  const { checkpoint } = model;
  const family = familyOf(checkpoint);
  if (checkpoint.format === 'gguf' || other.checkpoint.format !== 'gguf' || !family?.gguf || model.cannotRun)
    return new Map();
  const transformer = bindTransformer(family, new Names(family, 'hub'), checkpoint);
  const moved = placementsIn('gguf', model, { family, transformer }).filter(({ rowOrder, shift }) => rowOrder || shift);
  return new Map(moved.map((placement) => [placement.source.name, placement]));
}

const paired = new WeakMap<Model, { b: Model; pairs: Map<string, [Side, Side]> }>();

/** The two sides of each tensor that both checkpoints have, under the name that `a` gives it. */
export function pairsOf(a: Model, b: Model): Map<string, [Side, Side]> {
  // Every tile of a comparison asks for them.
  const known = paired.get(a);
  if (known?.b === b) return known.pairs;
  const [placementsA, placementsB] = [placementsBeside(a, b), placementsBeside(b, a)];
  const pairs = new Map<string, [Side, Side]>(
    [...match(a, b)].map(([name, other]) => [
      name,
      [
        { model: a, tensor: a.tensor(name), placement: placementsA.get(name) },
        { model: b, tensor: b.tensor(other), placement: placementsB.get(other) },
      ],
    ]),
  );
  paired.set(a, { b, pairs });
  return pairs;
}

function countChanged(a: Float32Array, b: Float32Array): number {
  let changed = 0;
  for (let index = 0; index < a.length; index++) {
    if (a[index] !== b[index] && !(Number.isNaN(a[index]) && Number.isNaN(b[index]))) changed++;
  }
  return changed;
}

/** Counts every value of a block whose bytes differ. */
function changedInBytes(a: StoredTensor, b: StoredTensor): number {
  const { blockBytes = a.bytes, blockLength = countOf(a.shape) } = findStorageType(a.dtype) ?? {};
  const step = blockBytes * Math.ceil(VALUES_PER_CHUNK / blockBytes);
  let changed = 0;
  for (let start = 0; start < a.bytes; start += step) {
    const [x, y] = [a, b].map(({ file, offset, bytes }) => file.read(offset + start, Math.min(step, bytes - start)));
    if (x.equals(y)) continue;
    for (let at = 0; at < x.length; at += blockBytes) {
      if (x.subarray(at, at + blockBytes).compare(y.subarray(at, at + blockBytes)) !== 0) changed += blockLength;
    }
  }
  return changed;
}

function changedAsStored(a: Side, b: Side, advance: (values: number) => void): number {
  const [x, y] = [a, b].map(({ model, tensor }) => model.checkpoint.storedAs?.(tensor.name) ?? []);
  const alike = x.length === 1 && y.length === 1 && x[0].dtype === y[0].dtype && x[0].bytes === y[0].bytes;
  const opaque = !a.tensor.decodable || WIDE_TYPES.includes(a.tensor.dtype);
  if (alike && opaque && ![...x, ...y].some(isMissing)) return changedInBytes(x[0], y[0]);
  const [rows = 1, ...rest] = a.tensor.shape;
  const step = Math.ceil(VALUES_PER_CHUNK / countOf(rest));
  let changed = 0;
  for (let start = 0; start < rows; start += step) {
    const [mine, theirs] = [a, b].map(({ model, tensor }) =>
      model.checkpoint.readFloats(tensor.name, start, Math.min(start + step, rows)),
    );
    changed += countChanged(mine, theirs);
    advance(mine.length);
  }
  return changed;
}

function asMatrix({ model, tensor, placement }: Side): Float32Array {
  const matrix = model.readMatrix(tensor.name);
  return placement ? placed(placement, matrix) : matrix.data;
}

function storedAlike({ tensor: x, placement }: Side, b: Side): boolean {
  const y = b.tensor;
  const turned = x.transposed !== y.transposed && x.name.replace(WRAPPERS, '') !== y.name.replace(WRAPPERS, '');
  return x.shape.join() === y.shape.join() && !turned && !placement && !b.placement;
}

/** True if rows of the two matrices, read as they are, belong together. */
export function rowsMatch(a: Side, b: Side): boolean {
  return storedAlike(a, b) && !a.tensor.transposed && !b.tensor.transposed && a.tensor.rows === b.tensor.rows;
}

/** The matrix of `b`, which is not reshaped, with its rows and values as the format of `a` would hold them. */
export function inOrderOf(a: Side, b: Side): Matrix {
  const { rows, cols, transposed } = a.tensor;
  if (storedAlike(a, b) && transposed !== b.tensor.transposed)
    return { rows, cols, data: transpose(b.model.readMatrix(b.tensor.name)).data };
  const { rowOrder, shift } = a.placement ?? {};
  const back = rowOrder?.slice();
  if (back) for (const [to, from] of rowOrder?.entries() ?? []) back[from] = to;
  const data = reordered(asMatrix(b), back);
  return { rows, cols, data: shift ? data.map((value) => value - shift) : data };
}

/** Undefined if the shapes differ by more than the orientation in which a format stores a matrix. */
function changedBetween(a: Side, b: Side, advance: (values: number) => void): number | undefined {
  const [x, y] = [a.tensor, b.tensor];
  if (storedAlike(a, b)) return changedAsStored(a, b, advance);
  const [shapeX, shapeY] = [x, y].map(({ shape, transposed }) => (transposed ? shape.toReversed() : shape).join());
  if (shapeX !== shapeY) return undefined;
  const step = a.placement || b.placement || x.rows !== y.rows ? x.rows : Math.ceil(TURNED_PER_CHUNK / x.cols);
  let changed = 0;
  for (let start = 0; start < x.rows; start += step) {
    const [mine, theirs] = [a, b].map((side) =>
      step < x.rows
        ? side.model.readMatrix(side.tensor.name, start, Math.min(start + step, x.rows)).data
        : asMatrix(side),
    );
    changed += countChanged(mine, theirs);
    advance(mine.length);
  }
  return changed;
}

/** In the order of `a` and under its names; then what `b` adds. */
export function diffModels(a: Model, b: Model, monitor: Monitor): { tensors: TensorDiff[] } {
  const pairs = pairsOf(a, b);
  const total = a.tensors.reduce((sum, { shape }) => sum + countOf(shape), 1);
  let done = 0;
  const compare = (tensor: ModelTensor): TensorDiff => {
    const { name } = tensor;
    const [pair, all] = [pairs.get(name), countOf(tensor.shape)];
    if (!pair) return { name, status: 'removed', changed: all };
    const advance = (values: number): void => {
      done += values;
      monitor.progress(done / total, name);
    };
    try {
      const changed = changedBetween(...pair, advance);
      if (changed === undefined) return { name, status: 'reshaped', changed: all };
      return { name, status: changed === 0 ? 'same' : 'changed', changed };
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      monitor.warn(`${error.message} It is counted as changed.`);
      return { name, status: 'changed', changed: all };
    }
  };
  const matched = new Set([...pairs.values()].map(([, { tensor }]) => tensor.name));
  const added = b.tensors.filter(({ name }) => !matched.has(name));
  return {
    tensors: [
      ...a.tensors.map(compare),
      ...added.map(({ name, shape }): TensorDiff => ({ name, status: 'added', changed: countOf(shape) })),
    ],
  };
}
