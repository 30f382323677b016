// Cuts a graph into blocks where few values cross, so that a block's state is small and is computed once.
import { readsOf } from '../../formats/onnx/nodes';
import type { NodeProto } from '../../formats/onnx/proto';
import type { Use } from './layers';

export interface Cut {
  /** How many nodes come before it. */
  readonly position: number;
  /** The values that are made before it and read after it. */
  readonly live: readonly string[];
}

/** Their outputs may be sequences, maps or optional values, which cannot leave a session. */
const NOT_TENSORS = /Sequence|Optional|^(If|Loop|Scan|ZipMap)$/;

/** The positions of the first and the last cut that each variable value would cross. */
type Lives = Map<string, { first: number; last: number }>;

function livesOf(nodes: readonly NodeProto[], variable: ReadonlySet<string>, output: string): Lives {
  const lives: Lives = new Map([...variable].map((value) => [value, { first: 0, last: -1 }]));
  for (const [index, node] of nodes.entries()) {
    for (const value of node.output) Object.assign(lives.get(value) ?? {}, { first: index + 1 });
    for (const value of readsOf(node)) Object.assign(lives.get(value) ?? {}, { last: index });
  }
  Object.assign(lives.get(output) ?? {}, { last: nodes.length });
  return lives;
}

/** How many of the spans cover each position from 0 to `length`. */
function coverage(length: number, spans: Iterable<{ first: number; last: number }>): number[] {
  const counts = new Array<number>(length + 2).fill(0);
  for (const { first, last } of spans) {
    if (last < first) continue;
    counts[first]++;
    counts[last + 1]--;
  }
  for (let position = 1; position <= length; position++) counts[position] += counts[position - 1];
  return counts;
}

/** The count of values that cross at each position; infinite where no cut may be. */
function costsOf(nodes: readonly NodeProto[], lives: Lives, layers: readonly { name: string; at: number }[]): number[] {
  const unfit = nodes.filter(({ opType }) => NOT_TENSORS.test(opType)).flatMap(({ output }) => output);
  // All the uses of one weight are in one block.
  const shared: Lives = new Map();
  for (const { name, at } of layers) shared.set(name, { first: shared.get(name)?.first ?? at + 1, last: at });
  const barred = coverage(nodes.length, [...unfit.flatMap((value) => lives.get(value) ?? []), ...shared.values()]);
  return coverage(nodes.length, lives.values()).map((count, position) => (barred[position] > 0 ? Infinity : count));
}

/**
 * The start of each block, and the end of the last. Between two layers, the best place is where the fewest values
 * cross; it is taken unless the gap before or after has a better one. That finds residual and attention blocks.
 */
export function cutsOf(
  nodes: readonly NodeProto[],
  uses: readonly Use[],
  variable: ReadonlySet<string>,
  output: string,
): Cut[] {
  const lives = livesOf(nodes, variable, output);
  const positions = new Map(nodes.map((node, index) => [node, index]));
  const layers = uses.map(({ name, node }) => ({ name, at: positions.get(node) ?? 0 }));
  const costs = costsOf(nodes, lives, layers);
  const gaps = layers.map(({ at }, index) => {
    const next = layers[index + 1]?.at;
    const candidates = costs.slice(at + 1, (next ?? nodes.length) + 1);
    const cost = candidates.reduce((least, each) => Math.min(least, each));
    // Late is after the pooling; but after the last layer, early is before a language model's wide logits.
    return { cost, position: at + 1 + (next === undefined ? candidates.indexOf(cost) : candidates.lastIndexOf(cost)) };
  });
  const chosen = gaps.filter(({ cost }, index) => {
    const neighbours = [gaps[index - 1]?.cost ?? costs[0], gaps[index + 1]?.cost ?? Infinity];
    return index === gaps.length - 1 || (cost < Infinity && cost <= Math.min(...neighbours));
  });
  return [0, ...chosen.map(({ position }) => position)].map((position) => ({
    position,
    live: [...lives].filter(([, { first, last }]) => first <= position && position <= last).map(([value]) => value),
  }));
}
