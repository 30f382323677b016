import { ATTRIBUTE_TYPES, type AttributeProto, DATA_TYPES, encodeModel, type TensorProto } from '../formats/onnx/proto';

/** The name of a value in a graph. */
export type Value = string;

/** A plain number is an integer. */
export type Attributes = Readonly<Record<string, number | string | readonly number[] | { readonly real: number }>>;

export interface Node {
  /** "MaxPool:1" stands for the second output of MaxPool. */
  readonly op: string;
  readonly inputs: readonly Value[];
  readonly output: Value;
  readonly attributes: Attributes;
}

export interface Constant {
  readonly dims: readonly number[];
  readonly data: Float32Array | BigInt64Array;
}

/** Standard ONNX operators of one output each, in the order of computation, on float32 inputs. */
export interface Graph {
  /** A dimension is null where any size will do. */
  readonly inputs: ReadonlyMap<Value, readonly (number | null)[]>;
  readonly constants: ReadonlyMap<Value, Constant>;
  readonly nodes: readonly Node[];
  readonly outputs: readonly Value[];
}

const OPSET = 20;
const IR_VERSION = 9;

/** `values`, and all that these nodes compute them from. */
export function ancestry(nodes: readonly Node[], values: Iterable<Value>): Set<Value> {
  const found = new Set(values);
  for (const { inputs, output } of nodes.toReversed()) {
    if (found.has(output)) for (const input of inputs) found.add(input);
  }
  return found;
}

/** The part of `graph` that `outputs` depend on. */
export function prune(graph: Graph, outputs: readonly Value[]): Graph {
  const needed = ancestry(graph.nodes, outputs);
  const kept = <T>(values: ReadonlyMap<Value, T>): Map<Value, T> =>
    new Map([...values].filter(([name]) => needed.has(name)));
  return {
    inputs: kept(graph.inputs),
    constants: kept(graph.constants),
    nodes: graph.nodes.filter((node) => needed.has(node.output)),
    outputs,
  };
}

function attributeProto([name, value]: [string, Attributes[string]]): AttributeProto {
  if (typeof value === 'number') return { name, type: ATTRIBUTE_TYPES.i, i: value };
  if (typeof value === 'string') return { name, type: ATTRIBUTE_TYPES.s, s: Buffer.from(value) };
  if ('real' in value) return { name, type: ATTRIBUTE_TYPES.f, f: value.real };
  return { name, type: ATTRIBUTE_TYPES.ints, ints: [...value] };
}

function tensorProto([name, { dims, data }]: [Value, Constant]): TensorProto {
  return {
    name,
    dims: [...dims],
    dataType: data instanceof Float32Array ? DATA_TYPES.float32 : DATA_TYPES.int64,
    rawData: new Uint8Array(data.buffer, data.byteOffset, data.byteLength),
  };
}

/** The bytes of an ONNX model. */
export function encodeGraph(graph: Graph): Uint8Array {
  const elemType = DATA_TYPES.float32;
  return encodeModel({
    irVersion: IR_VERSION,
    opsetImport: [{ domain: '', version: OPSET }],
    graph: {
      name: 'sparselens',
      input: [...graph.inputs].map(([name, dims]) => ({
        name,
        type: { tensorType: { elemType, shape: { dim: dims.map((size) => ({ dimValue: size ?? undefined })) } } },
      })),
      initializer: [...graph.constants].map(tensorProto),
      node: graph.nodes.map(({ op, inputs, output, attributes }) => ({
        opType: op.split(':')[0],
        input: [...inputs],
        output: op.endsWith(':1') ? [`${output} unused`, output] : [output],
        attribute: Object.entries(attributes).map(attributeProto),
      })),
      output: graph.outputs.map((name) => ({ name, type: { tensorType: { elemType } } })),
    },
  });
}
