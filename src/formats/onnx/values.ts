// The values of a TensorProto, in whichever field it keeps them.
import { bytesOf, countOf, decode, encode, findStorageType } from '../storage-types';
import { DATA_TYPES, type TensorProto } from './proto';
import type { Deferred } from './wire';

// biome-ignore format: a table
const STORAGE_NAMES: Partial<Record<keyof typeof DATA_TYPES, string>> = {
  float64: 'F64', float32: 'F32', float16: 'F16', bfloat16: 'BF16', complex64: 'C64',
  float8e4m3fn: 'F8_E4M3', float8e4m3fnuz: 'F8_E4M3FNUZ', float8e5m2: 'F8_E5M2', float8e5m2fnuz: 'F8_E5M2FNUZ',
  int64: 'I64', int32: 'I32', int16: 'I16', int8: 'I8', int4: 'I4', int2: 'I2',
  uint64: 'U64', uint32: 'U32', uint16: 'U16', uint8: 'U8', uint4: 'U4', uint2: 'U2', bool: 'BOOL',
};
const TYPE_NAMES = new Map(
  Object.entries(DATA_TYPES).map(([name, id]) => [id as number, name as keyof typeof DATA_TYPES]),
);

/** ONNX Runtime's name for a data type. */
export function typeName(dataType = 0): string {
  return TYPE_NAMES.get(dataType) ?? `ONNX type ${dataType}`;
}

export function dtypeOf({ dataType }: TensorProto): string {
  return STORAGE_NAMES[typeName(dataType) as keyof typeof DATA_TYPES] ?? typeName(dataType);
}

/** True for the types that graphs compute in. */
export function isFloat(dataType: number | undefined): boolean {
  return /^b?float(16|32|64)$/.test(typeName(dataType));
}

/** The width of the integers that share a byte, lowest bits first. */
function narrowBits(dtype: string): number | undefined {
  return /^[IU][24]$/.test(dtype) ? Number(dtype[1]) : undefined;
}

/** The size that the tensor's shape and type call for; undefined if we do not decode its type. */
export function expectedBytes(tensor: TensorProto): number | undefined {
  const dtype = dtypeOf(tensor);
  const bits = narrowBits(dtype);
  if (bits) return Math.ceil((countOf(tensor.dims) * bits) / 8);
  return (findStorageType(dtype)?.kind ?? 'opaque') === 'opaque' ? undefined : bytesOf(dtype, tensor.dims);
}

/** Bytes that `make` gives whole, each time that any of them is read. */
export function deferred(bytes: number, make: () => Uint8Array): Deferred {
  return { bytes, read: (start, length) => make().subarray(start, start + length) };
}

/** The values as raw little-endian bytes. */
export function payloadOf(tensor: TensorProto): Deferred {
  if (tensor.deferredData) return tensor.deferredData;
  const raw = tensor.rawData ?? tensor.floatData ?? tensor.doubleData;
  if (raw) return deferred(raw.length, () => raw);
  // A list of integers holds one value in each entry, or the bits of one small float, or one byte of narrow values.
  const listed = tensor.int32Data ?? tensor.int64Data ?? tensor.uint64Data ?? [];
  const width = findStorageType(dtypeOf(tensor))?.blockBytes ?? 1;
  const read = (start: number, length: number): Uint8Array => {
    const wanted = listed.slice(start / width, (start + length) / width);
    if (width === 8) return new Uint8Array(new BigInt64Array(wanted.map(BigInt)).buffer);
    const Words = width === 4 ? Uint32Array : width === 2 ? Uint16Array : Uint8Array;
    return new Uint8Array(new Words(wanted.map(Number)).buffer);
  };
  return { bytes: listed.length * width, read };
}

/** Why the tensor cannot be decoded, as a clause. */
export function faultOfTensor(tensor: TensorProto): string | undefined {
  const expected = expectedBytes(tensor);
  if (expected === undefined) return `the type ${dtypeOf(tensor)} is not one that SparseLens decodes`;
  const sized = tensor.dims.every((size) => size >= 0) && payloadOf(tensor).bytes === expected;
  return sized ? undefined : 'the shape does not match the size of the data';
}

/** The field of `bits` bits, lowest first, with the given index. */
export function fieldAt(bytes: Uint8Array, bits: number, index: number): number {
  const perByte = 8 / bits;
  return (bytes[Math.floor(index / perByte)] >> ((index % perByte) * bits)) & ((1 << bits) - 1);
}

/** `count` values from number `first` on, of a tensor that has no fault. */
export function floatsOf(tensor: TensorProto, first = 0, count = countOf(tensor.dims)): Float32Array {
  const dtype = dtypeOf(tensor);
  const payload = payloadOf(tensor);
  const bits = narrowBits(dtype);
  if (!bits) return decode(dtype, payload.read(bytesOf(dtype, [first]), bytesOf(dtype, [count])));
  const bytes = payload.read(0, payload.bytes);
  const sign = dtype.startsWith('I') ? 1 << (bits - 1) : 0;
  return new Float32Array(count).map((_, index) => (fieldAt(bytes, bits, first + index) ^ sign) - sign);
}

/** A tensor of a type for which `isFloat` holds, whose values are made when it is written. */
export function floatTensor(
  name: string,
  dataType: number,
  dims: readonly number[],
  values: () => Float32Array,
): TensorProto {
  const tensor = { name, dataType, dims: [...dims] };
  const dtype = dtypeOf(tensor);
  return { ...tensor, deferredData: deferred(bytesOf(dtype, dims), () => encode(dtype, values())) };
}
