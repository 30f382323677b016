import { InputError } from '../../base/errors';
import type { Tensor, TensorData } from '../../base/tensor';
import { InputFile } from '../input-file';
import { faultOfView, readView, spanBytes, type View } from '../views';
import { readNumpyFile } from './read';

const MOST_BYTES = 2_000_000_000;

/** Integers that a Tensor cannot hold are widened. */
const TENSOR_TYPES = new Map<string, [type: string, wrap: (buffer: ArrayBufferLike) => TensorData]>([
  ['F64', ['float64', (buffer) => new Float64Array(buffer)]],
  ['F32', ['float32', (buffer) => new Float32Array(buffer)]],
  ['F16', ['float16', (buffer) => new Uint16Array(buffer)]],
  ['I64', ['int64', (buffer) => new BigInt64Array(buffer)]],
  ['I32', ['int32', (buffer) => new Int32Array(buffer)]],
  ['I16', ['int32', (buffer) => new Int32Array(new Int16Array(buffer))]],
  ['I8', ['int8', (buffer) => new Int8Array(buffer)]],
  ['U64', ['int64', (buffer) => new BigInt64Array(buffer)]],
  ['U32', ['int64', (buffer) => BigInt64Array.from(new Uint32Array(buffer), BigInt)]],
  ['U16', ['uint16', (buffer) => new Uint16Array(buffer)]],
  ['U8', ['uint8', (buffer) => new Uint8Array(buffer)]],
  ['BOOL', ['bool', (buffer) => new Uint8Array(buffer)]],
]);

function entriesOf(view: View, path: string): [string, Tensor][] {
  const known = TENSOR_TYPES.get(view.dtype);
  if (!known) return [];
  const fault = faultOfView(view) ?? (spanBytes(view) > MOST_BYTES ? 'it is larger than 2 GB' : undefined);
  if (fault) throw new InputError(`The array ${view.name} of ${path} cannot be read: ${fault}.`);
  const [type, wrap] = known;
  return [[view.name, { type, dims: view.shape, data: wrap(readView(view).buffer) }]];
}

/** The arrays of numbers in an .npz or .npy file, row-major. Those of text or objects are left out. */
export function readArrays(path: string): Map<string, Tensor> {
  const file = new InputFile(path);
  try {
    const { views } = readNumpyFile(file);
    const arrays = new Map(views.flatMap((view) => entriesOf(view, path)));
    if (arrays.size === 0) throw new InputError(`${path} holds no array of numbers, only ${views[0].dtype}.`);
    return arrays;
  } finally {
    file.close();
  }
}
