import { attribute, operatorOf, readsOf } from './nodes';
import type { GraphProto, NodeProto, TensorProto } from './proto';
import { faultOfTensor, floatsOf } from './values';

/** ONNX Runtime also runs files whose nodes are out of order. Nodes in a cycle, which it refuses, come last. */
function inOrder(nodes: readonly NodeProto[], producers: ReadonlyMap<string, NodeProto>): NodeProto[] {
  const done = new Set<NodeProto>();
  const waiting = new Map<NodeProto, NodeProto[]>();
  for (const first of nodes) {
    const ready = [first];
    for (const node of ready) {
      const missing = readsOf(node)
        .flatMap((value) => producers.get(value) ?? [])
        .find((producer) => !done.has(producer));
      if (missing)
        waiting
          .set(missing, waiting.get(missing) ?? [])
          .get(missing)
          ?.push(node);
      else {
        done.add(node);
        for (const next of waiting.get(node) ?? []) ready.push(next);
      }
    }
  }
  return [...new Set([...done, ...nodes])];
}

/** Who makes and who reads each value of a graph. */
export class Wiring {
  /** In an order in which they can be computed. */
  readonly nodes: readonly NodeProto[];
  /** The initializers and the values of Constant nodes. */
  readonly tensors = new Map<string, TensorProto>();
  readonly producers = new Map<string, NodeProto>();
  private readonly readers = new Map<string, NodeProto[]>();

  constructor(readonly graph: GraphProto) {
    for (const tensor of graph.initializer) this.tensors.set(tensor.name, tensor);
    for (const node of graph.node) {
      const value = operatorOf(node) === 'Constant' ? attribute(node, 'value')?.t : undefined;
      if (value && node.output[0]) this.tensors.set(node.output[0], value);
      for (const output of node.output) this.producers.set(output, node);
      for (const input of new Set(readsOf(node)))
        this.readers
          .set(input, this.readers.get(input) ?? [])
          .get(input)
          ?.push(node);
    }
    this.nodes = inOrder(graph.node, this.producers);
  }

  consumers(value: string): readonly NodeProto[] {
    return this.readers.get(value) ?? [];
  }

  isOutput(value: string): boolean {
    return this.graph.output.some(({ name }) => name === value);
  }

  /** The decodable tensor that the value is. Exporters store equal tensors once, and name the others by Identity. */
  constant(value: string | undefined = ''): TensorProto | undefined {
    const producer = this.producers.get(value);
    const tensor = this.tensors.get(producer && operatorOf(producer) === 'Identity' ? producer.input[0] : value);
    return tensor && !faultOfTensor(tensor) ? tensor : undefined;
  }

  /** A constant list, such as a shape. */
  list(value: string | undefined = ''): number[] | undefined {
    const tensor = this.constant(value);
    if (tensor) return [...floatsOf(tensor)];
    const producer = this.producers.get(value);
    return producer && attribute(producer, 'value_ints')?.ints?.map(Number);
  }
}
