// The part of a tape that gives some of its values, as something that can be run.
import { createHash } from 'node:crypto';
import { encodeGraph, type Graph, prune, type Value } from '../graph';
import type { SessionCache } from '../session-cache';
import type { Tape } from './tape';

/** A product of this many terms an entry takes longer to compute again than to copy out of a session. */
const LEAST_COSTLY_TERMS = 48;

export type Feed = (input: Value) => Float32Array;

/** The most bytes that are alive at once, if the nodes run in order. */
function peakBytes(t: Tape, { nodes, outputs }: Graph): number {
  const alive = new Set(outputs);
  let count = outputs.reduce((sum, output) => sum + t.count(output), 0);
  let peak = count;
  for (const { inputs, output } of nodes.toReversed()) {
    for (const input of inputs) {
      if (!alive.has(input) && t.producer(input)) count += t.count(input);
      alive.add(input);
    }
    peak = Math.max(peak, count);
    count -= t.count(output);
  }
  return 4 * peak;
}

export class Program {
  private readonly graph: Graph;
  private readonly key: string;
  private readonly bytes: number;

  /** The values in `given` are fed, and not computed. */
  constructor(t: Tape, outputs: readonly Value[], given: readonly Value[] = []) {
    const fed = new Set(given);
    // A session gives only what it computes, and each value once.
    const distinct = new Set<Value>();
    for (const output of outputs) {
      let value = output;
      while (distinct.has(value) || fed.has(value) || !t.producer(value)) value = t.op('Identity', [value]);
      distinct.add(value);
    }
    const inputs = new Map([...t.inputs, ...given.map((value) => [value, t.dims(value)] as const)]);
    const nodes = t.nodes.filter(({ output }) => !fed.has(output));
    this.graph = prune({ inputs, constants: t.constants, nodes, outputs: [] }, [...distinct]);
    // Blocks that are alike then share a session.
    this.key = createHash('sha256').update(encodeGraph(this.graph)).digest('base64');
    this.bytes = 2 * peakBytes(t, this.graph);
  }

  get inputs(): Value[] {
    return [...this.graph.inputs.keys()];
  }

  /** The outputs, in order. */
  async run(sessions: SessionCache, feed: Feed): Promise<Float32Array[]> {
    const { graph, key, bytes } = this;
    if (graph.outputs.length === 0) return [];
    const results = await sessions.run({
      key,
      bytes,
      graph: () => graph,
      feed: (input) => ({ type: 'float32', dims: graph.inputs.get(input) as number[], data: feed(input) }),
    });
    return graph.outputs.map((output) => results[output].data as Float32Array);
  }
}

/** The values nearest to `outputs` that they depend on and that `stops` accepts. */
export function frontier(t: Tape, outputs: readonly Value[], stops: (value: Value) => boolean): Value[] {
  const reached = new Set(outputs);
  const found: Value[] = [];
  for (const value of reached) {
    const node = t.producer(value);
    if (node && stops(value)) found.push(value);
    else for (const input of node?.inputs ?? []) reached.add(input);
  }
  return found;
}

/** Whether a value is worth keeping from the forward pass for the backward pass. */
export function isCostly(t: Tape, value: Value): boolean {
  const node = t.producer(value, 'Gemm', 'MatMul', 'Conv', 'Add');
  if (!node) return false;
  const [a, b] = node.inputs;
  // A product with its bias.
  if (node.op === 'Add') return t.count(b) < t.count(a) && isCostly(t, a);
  const terms = node.op === 'MatMul' ? (t.dims(a).at(-1) as number) : t.count(b) / t.dims(value)[1];
  // Attention's scores are many, and would crowd out all else.
  return terms >= LEAST_COSTLY_TERMS && !(node.op === 'MatMul' && t.dims(b).length > 2 && t.count(value) > t.count(a));
}
