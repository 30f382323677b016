// Arrays in the types that a network's inputs have.
import { InputError } from '../base/errors';
import type { InputSpec, Tensor, TensorData } from '../base/tensor';
import { countOf, decode, encode } from '../formats/storage-types';

export type TensorSpec = Extract<InputSpec, { kind: 'tensors' }>;
export type ModelInput = TensorSpec['inputs'][number];

/** Images or rows of an array, when the request gives no count. */
export const CALIBRATION_SAMPLES = 512;

const CONVERSIONS = new Map<string, (values: ArrayLike<number>) => TensorData>([
  ['float32', (values) => new Float32Array(values)],
  ['float64', (values) => new Float64Array(values)],
  ['float16', (values) => new Uint16Array(encode('F16', new Float32Array(values)).buffer)],
  ['int64', (values) => BigInt64Array.from(Array.from(values, BigInt))],
  ['int32', (values) => new Int32Array(values)],
  ['uint16', (values) => new Uint16Array(values)],
  ['int8', (values) => new Int8Array(values)],
  ['uint8', (values) => new Uint8Array(values)],
  ['bool', (values) => new Uint8Array(values)],
]);

export function describeInput({ name, type, dims }: ModelInput): string {
  return `"${name}" (${type} [${dims.map((size) => size ?? 'any').join(', ')}])`;
}

export function isFloat(type: string): boolean {
  return type.startsWith('float');
}

export function numbersOf({ type, data }: Tensor): Exclude<TensorData, BigInt64Array> {
  if (data instanceof BigInt64Array) return Float64Array.from(data, Number);
  return type === 'float16' ? decode('F16', new Uint8Array(data.buffer, data.byteOffset, data.byteLength)) : data;
}

export function convert(tensor: Tensor, type: string): Tensor {
  if (tensor.type === type) return tensor;
  const conversion = CONVERSIONS.get(type);
  if (!conversion) throw new InputError(`The model has an input of type ${type}, which SparseLens cannot feed.`);
  return { type, dims: tensor.dims, data: conversion(numbersOf(tensor)) };
}

/** A copy of some entries of the first dimension. */
export function takeRows({ type, dims, data }: Tensor, rows: readonly number[]): Tensor {
  const width = countOf(dims.slice(1));
  const taken = new (data.constructor as new (length: number) => TensorData)(rows.length * width);
  for (const [to, from] of rows.entries())
    taken.set(data.subarray(from * width, (from + 1) * width) as never, to * width);
  return { type, dims: [rows.length, ...dims.slice(1)], data: taken };
}
