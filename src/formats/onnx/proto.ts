// The parts of onnx.proto that we read or write. Every other field passes through a decode and an encode unchanged.
import { InputError, messageOf } from '../../base/errors';
import {
  chunksOfPieces,
  type Deferred,
  decodeMessage,
  encodeMessage,
  type Int64,
  type Message,
  type Pieces,
  type Schema,
} from './wire';

/** TensorProto.DataType, under ONNX Runtime's names where it has them. */
export const DATA_TYPES = {
  float32: 1,
  uint8: 2,
  int8: 3,
  uint16: 4,
  int16: 5,
  int32: 6,
  int64: 7,
  string: 8,
  bool: 9,
  float16: 10,
  float64: 11,
  uint32: 12,
  uint64: 13,
  complex64: 14,
  complex128: 15,
  bfloat16: 16,
  float8e4m3fn: 17,
  float8e4m3fnuz: 18,
  float8e5m2: 19,
  float8e5m2fnuz: 20,
  uint4: 21,
  int4: 22,
  uint2: 25,
  int2: 26,
} as const;

/** AttributeProto.AttributeType, under the name of the field that holds the value. */
export const ATTRIBUTE_TYPES = { f: 1, i: 2, s: 3, t: 4, g: 5, floats: 6, ints: 7, strings: 8, graphs: 10 } as const;

export interface TensorProto extends Message {
  name: string;
  dims: number[];
  dataType?: number;
  /** Little-endian, as are `floatData` and `doubleData`. Not aligned in memory. */
  rawData?: Uint8Array;
  /** Encoded as `rawData`. */
  deferredData?: Deferred;
  floatData?: Uint8Array;
  doubleData?: Uint8Array;
  int32Data?: number[];
  int64Data?: Int64[];
  uint64Data?: Int64[];
  externalData?: { key: string; value: string }[];
  /** 1 if the values are in the file that `externalData` names. */
  dataLocation?: number;
}

export interface AttributeProto extends Message {
  name: string;
  type?: number;
  f?: number;
  i?: Int64;
  s?: Uint8Array;
  t?: TensorProto;
  g?: GraphProto;
  floats?: number[];
  ints?: Int64[];
  strings?: Uint8Array[];
  tensors?: TensorProto[];
  graphs?: GraphProto[];
  sparseTensor?: SparseTensorProto;
}

export interface SparseTensorProto extends Message {
  values?: TensorProto;
  indices?: TensorProto;
}

export interface NodeProto extends Message {
  opType: string;
  input: string[];
  output: string[];
  attribute: AttributeProto[];
  name?: string;
  domain?: string;
}

export interface ValueInfoProto extends Message {
  name: string;
  type?: { tensorType?: { elemType?: number; shape?: { dim: { dimValue?: number; dimParam?: string }[] } } };
}

export interface GraphProto extends Message {
  name?: string;
  node: NodeProto[];
  initializer: TensorProto[];
  input: ValueInfoProto[];
  output: ValueInfoProto[];
  valueInfo?: ValueInfoProto[];
  sparseInitializer?: SparseTensorProto[];
}

export interface ModelProto extends Message {
  irVersion: number;
  opsetImport: { domain?: string; version?: number }[];
  producerName?: string;
  graph: GraphProto;
  functions?: (Message & { node: NodeProto[]; attributeProto?: AttributeProto[] })[];
}

const ENTRY: Schema = { key: [1, 'string', 'always'], value: [2, 'string', 'always'] };
const TENSOR: Schema = {
  dims: [1, 'int', 'list', 'always'],
  dataType: [2, 'int'],
  floatData: [4, 'fixed'],
  int32Data: [5, 'int', 'list', 'packed'],
  int64Data: [7, 'int64', 'list', 'packed'],
  name: [8, 'string', 'always'],
  rawData: [9, 'bytes'],
  deferredData: [9, 'bytes', 'deferred'],
  doubleData: [10, 'fixed'],
  uint64Data: [11, 'int64', 'list', 'packed'],
  externalData: [13, () => ENTRY, 'list'],
  dataLocation: [14, 'int'],
};
const SPARSE_TENSOR: Schema = { values: [1, () => TENSOR], indices: [2, () => TENSOR] };
const ATTRIBUTE: Schema = {
  name: [1, 'string', 'always'],
  f: [2, 'float'],
  i: [3, 'int64'],
  s: [4, 'bytes'],
  t: [5, () => TENSOR],
  g: [6, () => GRAPH],
  floats: [7, 'float', 'list'],
  ints: [8, 'int64', 'list'],
  strings: [9, 'bytes', 'list'],
  tensors: [10, () => TENSOR, 'list'],
  graphs: [11, () => GRAPH, 'list'],
  type: [20, 'int'],
  sparseTensor: [22, () => SPARSE_TENSOR],
};
const NODE: Schema = {
  input: [1, 'string', 'list', 'always'],
  output: [2, 'string', 'list', 'always'],
  name: [3, 'string'],
  opType: [4, 'string', 'always'],
  attribute: [5, () => ATTRIBUTE, 'list', 'always'],
  domain: [7, 'string'],
};
const DIMENSION: Schema = { dimValue: [1, 'int'], dimParam: [2, 'string'] };
const SHAPE: Schema = { dim: [1, () => DIMENSION, 'list', 'always'] };
const TENSOR_TYPE: Schema = { elemType: [1, 'int'], shape: [2, () => SHAPE] };
const TYPE: Schema = { tensorType: [1, () => TENSOR_TYPE] };
const VALUE_INFO: Schema = { name: [1, 'string', 'always'], type: [2, () => TYPE] };
const GRAPH: Schema = {
  node: [1, () => NODE, 'list', 'always'],
  name: [2, 'string'],
  initializer: [5, () => TENSOR, 'list', 'always'],
  input: [11, () => VALUE_INFO, 'list', 'always'],
  output: [12, () => VALUE_INFO, 'list', 'always'],
  valueInfo: [13, () => VALUE_INFO, 'list'],
  sparseInitializer: [15, () => SPARSE_TENSOR, 'list'],
};
const OPSET: Schema = { domain: [1, 'string'], version: [2, 'int'] };
const FUNCTION: Schema = { node: [7, () => NODE, 'list', 'always'], attributeProto: [11, () => ATTRIBUTE, 'list'] };
const MODEL: Schema = {
  irVersion: [1, 'int'],
  producerName: [2, 'string'],
  graph: [7, () => GRAPH],
  opsetImport: [8, () => OPSET, 'list', 'always'],
  functions: [25, () => FUNCTION, 'list'],
};

/** Tensors' bytes are views into `bytes`. `source` names the file in messages. */
export function decodeModel(bytes: Uint8Array, source: string): ModelProto {
  let model: ModelProto;
  try {
    model = decodeMessage(MODEL, bytes);
  } catch (error) {
    throw new InputError(`${source} is cut short or is not an ONNX model: ${messageOf(error)}.`);
  }
  if (!model.graph) throw new InputError(`${source} is not an ONNX model: it has no graph.`);
  return model;
}

export function piecesOfModel(model: ModelProto): Pieces {
  return encodeMessage(MODEL, model);
}

export function encodeModel(model: ModelProto): Uint8Array {
  return Buffer.concat([...chunksOfPieces(piecesOfModel(model))]);
}
