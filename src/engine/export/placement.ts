// A model's tensor as an export holds it: under which name, in which orientation, and with which values.
import type { StoredTensor } from '../../formats/checkpoint';
import type { TensorEntry } from '../../formats/output';
import { encode } from '../../formats/storage-types';
import { isMissing, someOf } from '../../formats/stored';
import { clampInPlace } from '../../linalg/codec';
import type { Matrix } from '../../linalg/matrix';
import { denseOf } from '../../methods/result';
import type { Model, ModelTensor } from '../../models/model';
import { inStoredOrder } from '../../models/order';
import type { ExportJob } from './layout';

export interface Placement {
  readonly source: ModelTensor;
  readonly name: string;
  readonly shape: readonly number[];
  /** True if it is written [in, out]. */
  readonly transposed: boolean;
  /** For each output that is written, which of the source's it is: a row of a matrix, or an entry of a bias. */
  readonly rowOrder?: Int32Array;
  /** Added to every value. */
  readonly shift?: number;
}

const VALUES_PER_CHUNK = 1 << 20;
const F16_LIMIT = 65504;
/** The largest value whose block's scale and offset still fit in float16. */
const LIMITS = new Map([
  ['F16', F16_LIMIT],
  ['Q4_1', F16_LIMIT / 2],
  ['Q4_0', 8 * F16_LIMIT],
  ['Q8_0', 127 * F16_LIMIT],
]);

export function asStored(source: ModelTensor): Placement {
  return { source, name: source.name, shape: source.shape, transposed: source.transposed };
}

export function reordered<Data extends Float32Array | Uint8Array>(data: Data, order: Int32Array | undefined): Data {
  if (!order) return data;
  const width = data.length / order.length;
  const moved = data.slice() as Data;
  for (const [to, from] of order.entries()) moved.set(data.subarray(from * width, (from + 1) * width), to * width);
  return moved;
}

/** The values of a matrix [out, in] in the order in which they are written. */
export function placed({ source, transposed, rowOrder, shift }: Placement, matrix: Matrix): Float32Array {
  const data = reordered(shift ? matrix.data.map((value) => value + shift) : matrix.data, rowOrder);
  return inStoredOrder({ transposed, order: source.order }, { ...matrix, data });
}

/** The result's dense equivalent if the tensor has one, else its own values. */
export function currentMatrix({ model, results }: ExportJob, name: string): Matrix {
  return results.names.has(name) ? denseOf(results.get(name)) : model.readMatrix(name);
}

function keepsOrder({ source, transposed, rowOrder, shift }: Placement): boolean {
  return transposed === source.transposed && !rowOrder && !shift;
}

function* valuesOf(job: ExportJob, placement: Placement): Generator<Float32Array> {
  const { name, shape, rows, cols } = placement.source;
  if (job.results.names.has(name) || !keepsOrder(placement) || shape.length < 2 || rows * cols <= VALUES_PER_CHUNK) {
    const values = placed(placement, currentMatrix(job, name));
    for (let start = 0; start < values.length; start += VALUES_PER_CHUNK)
      yield values.subarray(start, start + VALUES_PER_CHUNK);
    return;
  }
  const step = Math.ceil(VALUES_PER_CHUNK / ((rows * cols) / shape[0]));
  for (let start = 0; start < shape[0]; start += step) {
    yield job.model.checkpoint.readFloats(name, start, Math.min(start + step, shape[0]));
  }
}

/** Rounds to `dtype`, with a warning instead of an infinity where a value is too large for it. */
export function encoded(job: ExportJob, name: string, dtype: string, values: Float32Array): Uint8Array {
  const limit = LIMITS.get(dtype);
  if (!limit) return encode(dtype, values);
  const within = values.slice();
  if (clampInPlace(within, limit)) job.note(`Values too large for ${dtype} were clamped to ±${limit}`, name);
  return encode(dtype, within);
}

export function encodedEntry(job: ExportJob, placement: Placement, dtype: string): TensorEntry {
  const { name, shape, source } = placement;
  function* data(): Generator<Uint8Array> {
    for (const values of valuesOf(job, placement)) yield encoded(job, source.name, dtype, values);
  }
  return { name, dtype, shape, data };
}

/** The bytes that may stand for the tensor as they are, if any. */
export function untouchedBytes(
  { model, results }: ExportJob,
  placement: Placement,
): readonly StoredTensor[] | undefined {
  const { name } = placement.source;
  return results.names.has(name) || !keepsOrder(placement) ? undefined : model.checkpoint.storedAs?.(name);
}

/** Why the checkpoint's tensors cannot all be written. `copies` says whether those that cannot be decoded are copied. */
export function unreadable({ checkpoint }: Model, copies: boolean): string | undefined {
  const lost = checkpoint.tensors.filter(({ name, decodable }) => {
    const stored = checkpoint.storedAs?.(name);
    return !decodable && !(copies && stored && !stored.some(isMissing));
  });
  if (lost.length === 0) return undefined;
  return `The export would lack ${someOf(lost.map((tensor) => tensor.name))}. ${checkpoint.problems.join(' ')}`;
}
