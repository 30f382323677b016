// Cuts a graph at its products with a weight, so that the addon can run those and ONNX Runtime what lies between.
import { type Graph, type Node, prune, type Value } from './graph';

/** Products that read only what earlier rounds gave, and then the operators up to the next products. */
export interface Round {
  readonly products: readonly Node[];
  /** Its inputs also name values of earlier rounds, with no dimensions. Absent if nothing lies between. */
  readonly rest?: Graph;
}

export interface Pieces {
  readonly rounds: readonly Round[];
  /** The value that each wanted output copies. */
  readonly sources: ReadonlyMap<Value, Value>;
  /** The values from which a later run can compute the remainder of the graph. */
  readonly frontier: readonly Value[];
}

/** x Wᵀ + b, with W and b as inputs of the graph. */
function isProduct({ op, inputs, attributes }: Node, graph: Graph): boolean {
  const plain = op === 'Gemm' && attributes.transB === 1 && Object.keys(attributes).length === 1;
  return plain && inputs.slice(1).every((input) => graph.inputs.has(input));
}

/** `values` and all that they are computed from, not looking past `known`. */
function ancestry(nodes: readonly Node[], values: Iterable<Value>, known: ReadonlySet<Value> = new Set()): Set<Value> {
  const found = new Set(values);
  for (const { inputs, output } of nodes.toReversed()) {
    if (found.has(output) && !known.has(output)) for (const input of inputs) found.add(input);
  }
  return found;
}

/** How to get `outputs` from the `known` values, which are those that differ from one batch to the next. */
export function cutAtProducts(graph: Graph, known: readonly Value[], outputs: readonly Value[]): Pieces {
  const copies = new Map(
    graph.nodes.flatMap((node) => (node.op === 'Identity' ? [[node.output, node.inputs[0]]] : [])),
  );
  const sources = new Map(outputs.map((output) => [output, copies.get(output) ?? output]));
  const nodes = graph.nodes.filter(({ output }) => !copies.has(output));
  const needed = ancestry(nodes, sources.values(), new Set(known));

  // What depends on weights and constants alone has no round: each piece computes it for itself.
  const roundOf = new Map(known.map((value) => [value, 0]));
  const work: Node[][] = [];
  for (const node of nodes) {
    const after = node.inputs.flatMap((input) => roundOf.get(input) ?? []);
    if (!needed.has(node.output) || roundOf.has(node.output) || after.length === 0) continue;
    const round = Math.max(...after) + Number(isProduct(node, graph));
    roundOf.set(node.output, round);
    work[round] = [...(work[round] ?? []), node];
  }

  const done = ancestry(nodes, known);
  const held = new Set(known);
  const isStillRead = (value: Value): boolean =>
    nodes.some(({ inputs, output }) => !done.has(output) && inputs.includes(value));
  const rounds = work.flatMap((all): Round => {
    for (const { output } of all) done.add(output);
    const products = all.filter((node) => isProduct(node, graph));
    for (const { output } of products) held.add(output);
    const leaving = all
      .map(({ output }) => output)
      .filter((value) => !held.has(value) && (isStillRead(value) || [...sources.values()].includes(value)));
    const inputs = new Map([...graph.inputs, ...[...held].map((value): [Value, []] => [value, []])]);
    const rest = prune({ ...graph, inputs, nodes: nodes.filter(({ output }) => !held.has(output)) }, leaving);
    for (const value of leaving) held.add(value);
    return { products, rest: leaving.length > 0 ? rest : undefined };
  });
  return { rounds, sources, frontier: [...held].filter(isStillRead) };
}
