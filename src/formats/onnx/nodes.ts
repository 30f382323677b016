// Reading and making nodes, and the walks over a graph that several parts need.
import {
  ATTRIBUTE_TYPES,
  type AttributeProto,
  type GraphProto,
  type ModelProto,
  type NodeProto,
  type TensorProto,
} from './proto';

export function attribute(node: NodeProto, name: string): AttributeProto | undefined {
  return node.attribute.find((each) => each.name === name);
}

export function integer(node: NodeProto, name: string, otherwise: number): number {
  const found = attribute(node, name);
  return found ? Number(found.i ?? 0) : otherwise;
}

export function integers(node: NodeProto, name: string): number[] | undefined {
  return attribute(node, name)?.ints?.map(Number);
}

/** The operator's name if it is ONNX's or ONNX Runtime's own; else empty, since its meaning is unknown. */
export function operatorOf({ domain, opType }: NodeProto): string {
  return !domain || domain === 'ai.onnx' || domain === 'com.microsoft' ? opType : '';
}

export type IntegerAttributes = Readonly<Record<string, number | readonly number[]>>;

export function makeNode(
  opType: string,
  input: readonly string[],
  output: string,
  attributes: IntegerAttributes = {},
): NodeProto {
  return {
    opType,
    input: [...input],
    output: [output],
    attribute: Object.entries(attributes).map(([name, value]) =>
      typeof value === 'number'
        ? { name, type: ATTRIBUTE_TYPES.i, i: value }
        : { name, type: ATTRIBUTE_TYPES.ints, ints: [...value] },
    ),
  };
}

function subgraphsOf(node: NodeProto): GraphProto[] {
  return node.attribute.flatMap(({ g, graphs = [] }) => (g ? [g] : graphs));
}

/** The node's inputs, and the values of the enclosing graph that its subgraphs read. */
export function readsOf(node: NodeProto): string[] {
  const captured = subgraphsOf(node).flatMap((graph) => {
    const declared = [...graph.input, ...graph.initializer].map(({ name }) => name);
    const own = new Set([...declared, ...graph.node.flatMap(({ output }) => output)]);
    return [...graph.node.flatMap(readsOf), ...graph.output.map(({ name }) => name)].filter((name) => !own.has(name));
  });
  return [...node.input, ...captured].filter((name) => name !== '');
}

/** The nodes that `values` depend on, in their order, not looking behind the values that are `given`. */
export function nodesFor(
  nodes: readonly NodeProto[],
  values: Iterable<string>,
  given: (value: string) => boolean = () => false,
): { nodes: NodeProto[]; needed: Set<string> } {
  const needed = new Set(values);
  const kept = nodes.toReversed().filter((node) => {
    if (!node.output.some((value) => needed.has(value) && !given(value))) return false;
    for (const value of readsOf(node)) needed.add(value);
    return true;
  });
  return { nodes: kept.reverse(), needed };
}

function tensorsOfAttributes(attributes: readonly AttributeProto[]): TensorProto[] {
  return attributes.flatMap(({ t, tensors = [], sparseTensor, g, graphs = [] }) => [
    ...[t, ...tensors, sparseTensor?.values, sparseTensor?.indices].filter((tensor) => tensor !== undefined),
    ...(g ? [g, ...graphs] : graphs).flatMap(tensorsOfGraph),
  ]);
}

function tensorsOfGraph({ initializer, sparseInitializer = [], node }: GraphProto): TensorProto[] {
  const sparse = sparseInitializer.flatMap(({ values, indices }) => [values ?? [], indices ?? []].flat());
  return [...initializer, ...sparse, ...tensorsOfAttributes(node.flatMap((each) => each.attribute))];
}

/** Every tensor of the model, also in subgraphs and functions. */
export function allTensors({ graph, functions = [] }: ModelProto): TensorProto[] {
  const attributes = functions.flatMap(({ node, attributeProto = [] }) => [
    ...attributeProto,
    ...node.flatMap((each) => each.attribute),
  ]);
  return [...tensorsOfGraph(graph), ...tensorsOfAttributes(attributes)];
}
