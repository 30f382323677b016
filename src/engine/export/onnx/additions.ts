import { type IntegerAttributes, makeNode } from '../../../formats/onnx/nodes';
import { DATA_TYPES, type ModelProto, type NodeProto, type TensorProto } from '../../../formats/onnx/proto';
import { dtypeOf } from '../../../formats/onnx/values';
import { encode } from '../../../formats/storage-types';

/** The nodes and initializers that an export adds to a graph. Each method returns the name of the value that it adds. */
export class Additions {
  /** Those that were added since `takeNodes`. */
  private nodes: NodeProto[] = [];
  readonly initializers = new Map<string, TensorProto>();
  readonly opset: number;
  private readonly taken: Set<string>;

  constructor({ graph, opsetImport }: ModelProto) {
    this.opset = opsetImport.find(({ domain }) => !domain || domain === 'ai.onnx')?.version ?? 0;
    const declared = [...graph.input, ...graph.initializer].map(({ name }) => name);
    this.taken = new Set([...declared, ...graph.node.flatMap(({ output }) => output)]);
  }

  private fresh(stem: string): string {
    const name = this.taken.has(stem) ? this.fresh(`${stem}_${this.taken.size}`) : stem;
    this.taken.add(name);
    return name;
  }

  /** Adds `node` with a new output in place of its own. */
  node(node: NodeProto): string {
    const output = this.fresh(node.opType);
    this.nodes.push({ ...node, name: undefined, output: [output] });
    return output;
  }

  op(operator: string, inputs: readonly string[], attributes?: IntegerAttributes): string {
    return this.node(makeNode(operator, inputs, '', attributes));
  }

  /** The nodes added since the last call, of which the last takes the name and the output of `replaced`. */
  takeNodes({ name, output }: NodeProto): NodeProto[] {
    const nodes = this.nodes.splice(0);
    return nodes.with(-1, { ...nodes[nodes.length - 1], name, output });
  }

  /** Equal labels must mean equal tensors, which are then stored once. */
  bytes(label: string, dataType: number, dims: readonly number[], rawData: Uint8Array): string {
    const tensor = this.initializers.get(label) ?? { name: this.fresh(label), dataType, dims: [...dims], rawData };
    this.initializers.set(label, tensor);
    return tensor.name;
  }

  floats(label: string, dataType: number, dims: readonly number[], values: Float32Array): string {
    return this.bytes(label, dataType, dims, encode(dtypeOf({ name: label, dims: [], dataType }), values));
  }

  integers(label: string, values: readonly number[]): string {
    return this.bytes(
      label,
      DATA_TYPES.int64,
      [values.length],
      new Uint8Array(BigInt64Array.from(values, BigInt).buffer),
    );
  }
}
