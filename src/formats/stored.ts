// Tensors that lie row-major in one run of bytes of a file, as in safetensors and GGUF.
import { InputError } from '../base/errors';
import { LARGEST_ALLOCATION } from '../base/memory';
import { didYouMean } from '../base/suggest';
import { decodeInto } from '../linalg/codec';
import type { Checkpoint, StoredTensor, TensorInfo } from './checkpoint';
import { CHUNK_BYTES } from './input-file';
import type { TensorEntry } from './output';
import { bytesOf, countOf, findStorageType, storageType } from './storage-types';

/** A tensor as a checkpoint presents it. */
export interface TensorSource extends Omit<TensorInfo, 'decodable'> {
  /** Why it cannot be decoded, as a clause. */
  readonly fault?: string;
  readonly stored?: readonly StoredTensor[];
  /** Fills `values` with indices `start` to `end` of the first dimension. */
  read(values: Float32Array, start: number, end: number): void;
}

const scratch = new Uint8Array(CHUNK_BYTES);

export function isMissing({ file, offset, bytes }: StoredTensor): boolean {
  return offset + bytes > file.size;
}

/** The tensor for a writer, byte for byte. */
export function copyEntry({ name, dtype, shape, file, offset, bytes }: StoredTensor): TensorEntry {
  return { name, dtype, shape, bytes, data: () => file.chunks(offset, bytes) };
}

function faultOf(tensor: StoredTensor): string | undefined {
  const type = findStorageType(tensor.dtype);
  if (isMissing(tensor)) return `${tensor.file.path} is truncated, and the data lies past its end`;
  if (!type || type.kind === 'opaque') return `the type ${tensor.dtype} is not one that SparseLens decodes`;
  if ((tensor.shape.at(-1) ?? 1) % type.blockLength !== 0 || bytesOf(tensor.dtype, tensor.shape) !== tensor.bytes) {
    return 'the shape in the header does not match the size of the data';
  }
  return undefined;
}

/** Fills `values` from the tensor's value number `first` on. */
export function readValues({ file, offset, dtype }: StoredTensor, values: Float32Array, first = 0): Float32Array {
  const { blockLength, blockBytes } = storageType(dtype);
  const lead = first % blockLength;
  const blocks = Math.ceil((lead + values.length) / blockLength);
  const whole = blocks * blockLength === values.length ? values : new Float32Array(blocks * blockLength);
  const start = offset + ((first - lead) / blockLength) * blockBytes;
  const step = Math.floor(CHUNK_BYTES / blockBytes);
  for (let block = 0; block < blocks; block += step) {
    const end = Math.min(block + step, blocks);
    const bytes = file.readInto(scratch.subarray(0, (end - block) * blockBytes), start + block * blockBytes);
    decodeInto(whole.subarray(block * blockLength, end * blockLength), dtype, bytes);
  }
  if (whole !== values) values.set(whole.subarray(lead, lead + values.length));
  return values;
}

export function sourceOf(tensor: StoredTensor): TensorSource {
  const { name, dtype, shape, bytes } = tensor;
  return {
    name,
    dtype,
    shape,
    bytes,
    real: findStorageType(dtype)?.kind !== 'integer',
    fault: faultOf(tensor),
    stored: [tensor],
    read: (values, start) => readValues(tensor, values, start * countOf(shape.slice(1))),
  };
}

/** "a", or "a and 2 other tensors". */
export function someOf(names: readonly string[]): string {
  const others = names.length - 1;
  return others === 0 ? names[0] : `${names[0]} and ${others} other ${others === 1 ? 'tensor' : 'tensors'}`;
}

function problemsOf(sources: readonly TensorSource[]): string[] {
  const namesByFault = new Map<string, string[]>();
  for (const { name, fault } of sources) {
    if (fault)
      namesByFault
        .set(fault, namesByFault.get(fault) ?? [])
        .get(fault)
        ?.push(name);
  }
  return [...namesByFault].map(([fault, names]) => `${someOf(names)} cannot be read: ${fault}.`);
}

/** The part of a checkpoint that lists and reads its tensors. */
export function tensorAccess(
  path: string,
  sources: readonly TensorSource[],
): Pick<Checkpoint, 'tensors' | 'problems' | 'readFloats' | 'storedAs'> {
  const byName = new Map<string, TensorSource>();
  for (const source of sources) {
    if (byName.has(source.name)) throw new InputError(`${path} holds two tensors named ${source.name}.`);
    byName.set(source.name, source);
  }
  return {
    tensors: sources.map(({ name, dtype, shape, bytes, real, fault }) => ({
      name,
      dtype,
      shape,
      bytes,
      real,
      decodable: !fault,
    })),
    problems: problemsOf(sources),
    storedAs: (name) => byName.get(name)?.stored,
    readFloats(name, start = 0, stop) {
      const source = byName.get(name);
      if (!source) throw new InputError(`${path} has no tensor "${name}".${didYouMean(name, [...byName.keys()])}`);
      if (source.fault) throw new InputError(problemsOf([source])[0]);
      const [rows = 1, ...rest] = source.shape;
      const end = stop ?? rows;
      if (!(start >= 0 && start <= end && end <= rows)) throw new RangeError(`${name} has no rows ${start} to ${end}.`);
      const count = (end - start) * countOf(rest);
      if (4 * count > LARGEST_ALLOCATION)
        throw new InputError(`${name} is too large to hold in memory at once: it needs 2 GiB or more.`);
      const values = new Float32Array(count);
      if (count > 0) source.read(values, start, end);
      return values;
    },
  };
}
