// Copies of a model with other weights. The model that was opened is never changed.
import { attribute, makeNode, nodesFor } from './nodes';
import { ATTRIBUTE_TYPES, type GraphProto, type ModelProto, type NodeProto, type TensorProto } from './proto';
import type { OnnxCheckpoint } from './read';
import { floatTensor, isFloat } from './values';

/** Replaces initializers and the values of Constant nodes, by the names of the values that they are. */
export function withTensors(graph: GraphProto, tensors: ReadonlyMap<string, TensorProto>): GraphProto {
  return {
    ...graph,
    initializer: graph.initializer.map((tensor) => tensors.get(tensor.name) ?? tensor),
    node: graph.node.map((node) => {
      const t = attribute(node, 'value') && tensors.get(node.output[0]);
      return t ? { ...node, attribute: [{ name: 'value', type: ATTRIBUTE_TYPES.t, t }] } : node;
    }),
  };
}

/** Leaves out the nodes and initializers that no output depends on. The nodes must be in order. */
export function withoutUnused(graph: GraphProto): GraphProto {
  const { nodes, needed } = nodesFor(
    graph.node,
    graph.output.map(({ name }) => name),
  );
  const dropped = new Set(graph.initializer.map(({ name }) => name).filter((name) => !needed.has(name)));
  return {
    ...graph,
    node: nodes,
    initializer: graph.initializer.filter(({ name }) => !dropped.has(name)),
    input: graph.input.filter(({ name }) => !dropped.has(name)),
    valueInfo: graph.valueInfo?.filter(({ name }) => needed.has(name)),
  };
}

/** The type in which `withFloats` can put other values in the tensor's place; undefined if it cannot. */
export function floatTypeOf({ wiring, quantized }: OnnxCheckpoint, name: string): number | undefined {
  const codes = quantized.get(name);
  if (codes) return ['DequantizeLinear', 'MatMulNBits'].includes(codes.node.opType) ? codes.dataType : undefined;
  const dataType = wiring.tensors.get(name)?.dataType;
  return isFloat(dataType) ? dataType : undefined;
}

/** What takes the place of a node that read codes, once these have become floats. */
function onFloats({ opType, input, output: [output] }: NodeProto): NodeProto[] {
  if (opType === 'DequantizeLinear') return [makeNode('Identity', [input[0]], output)];
  const [x, weight, , , , bias] = input;
  const [flipped, product] = [`${output}/weight`, bias ? `${output}/product` : output];
  const nodes = [makeNode('Transpose', [weight], flipped), makeNode('MatMul', [x, flipped], product)];
  return bias ? [...nodes, makeNode('Add', [product, bias], output)] : nodes;
}

/** The model with the named tensors holding `valuesOf(name)`. Quantized ones become plain floats. */
export function withFloats(
  checkpoint: OnnxCheckpoint,
  names: ReadonlySet<string>,
  valuesOf: (name: string) => Float32Array,
): ModelProto {
  const { proto, wiring, quantized } = checkpoint;
  const tensors = checkpoint.tensors.flatMap(({ name, shape }): [string, TensorProto][] => {
    const dataType = names.has(name) ? floatTypeOf(checkpoint, name) : undefined;
    return dataType ? [[name, floatTensor(name, dataType, shape, () => valuesOf(name))]] : [];
  });
  const retyped = new Set(tensors.map(([name]) => name).filter((name) => quantized.has(name)));
  if (retyped.size === 0) return { ...proto, graph: withTensors(proto.graph, new Map(tensors)) };
  const readers = new Set([...retyped].flatMap((name) => wiring.consumers(name)));
  const graph = {
    ...proto.graph,
    node: wiring.nodes.flatMap((node) => (readers.has(node) ? onFloats(node) : node)),
    input: proto.graph.input.filter(({ name }) => !retyped.has(name)),
    valueInfo: proto.graph.valueInfo?.filter(({ name }) => !retyped.has(name)),
  };
  return { ...proto, graph: withoutUnused(withTensors(graph, new Map(tensors))) };
}
