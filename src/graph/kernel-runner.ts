// Runs a graph whose every node has a kernel of the addon. It can stop at any value, and go on from there later.
import { entryOf } from '../base/memoized';
import { type Matrix, zeros } from '../linalg/matrix';
import { ancestry, type Graph, type Node, type Value } from './graph';

/** Where a kernel gets its result's memory. */
export interface Room {
  /** It holds arbitrary values. */
  take(rows: number, cols: number): Matrix;
  /** An input, to write over: itself if nothing else needs it, else a copy. */
  claim(input: Matrix): Matrix;
  /** Whether products may round their factors to bfloat16. */
  readonly rough: boolean;
}

export type Kernel = (inputs: readonly Matrix[], room: Room) => Matrix;

export interface KernelGraph extends Graph {
  /** By the output of each node but the Identities, which only name the graph's outputs. */
  readonly kernels: ReadonlyMap<Value, Kernel>;
}

export type Matrices = Readonly<Record<Value, Matrix>>;

export interface KernelRun {
  /** The batch's own inputs, and what an earlier run on it computed. They are not written. */
  readonly known: Matrices;
  /** Any of the graph's values. */
  readonly outputs: readonly Value[];
  weight(input: Value): Matrix;
  readonly rough?: boolean;
  /** Whether the result's `frontier` is wanted. */
  readonly resumable?: boolean;
}

export interface KernelResult {
  readonly outputs: Matrices;
  /** The values from which a later run can compute the remainder of the graph. */
  readonly frontier: Matrices;
  /** Lets later runs write over what this one has computed, but for the outputs that are `kept`. Call it once. */
  release(kept?: readonly Value[]): void;
}

interface Plan {
  /** The value that each wanted output names. */
  readonly sources: readonly Value[];
  /** A node's `spent` inputs are not read after it. */
  readonly work: readonly (Node & { readonly spent: readonly Value[] })[];
  readonly frontier: readonly Value[];
}

/** The value behind an output's name. Any other value is its own source. */
export function sourceOf({ nodes }: Graph, name: Value): Value {
  return nodes.find(({ op, output }) => op === 'Identity' && output === name)?.inputs[0] ?? name;
}

function planOf(graph: KernelGraph, { known, outputs, resumable }: KernelRun): Plan {
  const nodes = graph.nodes.filter(({ output }) => graph.kernels.has(output));
  const sources = outputs.map((name) => sourceOf(graph, name));
  const unknown = nodes.filter(({ output }) => !known[output]);
  const needed = ancestry(unknown, sources);
  const work = unknown.filter(({ output }) => needed.has(output));
  const computed = work.map(({ output }) => output);
  const held = [...Object.keys(known), ...computed];
  const done = ancestry(nodes, held);
  const readLater = new Set(nodes.flatMap(({ inputs, output }) => (done.has(output) ? [] : inputs)));
  const frontier = resumable ? held.filter((value) => readLater.has(value)) : [];
  const passing = new Set(computed.filter((value) => !sources.includes(value) && !frontier.includes(value)));
  // From the end, so that a value is spent by its last reader.
  const spending = work.toReversed().map((node) => ({ ...node, spent: node.inputs.filter((x) => passing.delete(x)) }));
  return { sources, work: spending.reverse(), frontier };
}

const plans = new WeakMap<KernelGraph, Map<string, Plan>>();

function knownPlanOf(graph: KernelGraph, run: KernelRun): Plan {
  const own = plans.get(graph) ?? new Map<string, Plan>();
  plans.set(graph, own);
  return entryOf(own, JSON.stringify([Object.keys(run.known), run.outputs, run.resumable]), () => planOf(graph, run));
}

export class KernelRunner {
  /** By length. Fresh memory costs a page fault for each 1,024 values, so spent arrays are kept for the next run. */
  private readonly spare = new Map<number, Float32Array[]>();

  /** With `everyLength`, it also keeps the arrays that the last run had no use for. */
  constructor(private readonly everyLength = false) {}

  run(graph: KernelGraph, run: KernelRun): KernelResult {
    const { sources, work, frontier } = knownPlanOf(graph, run);
    const values = { ...run.known };
    const lengths = new Set<number>();
    const take = (rows: number, cols: number): Matrix => {
      lengths.add(rows * cols);
      const data = this.spare.get(rows * cols)?.pop();
      return data ? { rows, cols, data } : zeros(rows, cols);
    };
    for (const node of work) {
      const spent = new Set(node.spent.map((input) => values[input]));
      const claim = (input: Matrix): Matrix => {
        if (spent.delete(input)) return input;
        const copy = take(input.rows, input.cols);
        copy.data.set(input.data);
        return copy;
      };
      const given = node.inputs.map((input) => values[input] ?? run.weight(input));
      const kernel = graph.kernels.get(node.output) as Kernel;
      values[node.output] = kernel(given, { take, claim, rough: run.rough ?? false });
      for (const matrix of spent) this.giveBack(matrix);
    }
    if (!this.everyLength) for (const length of this.spare.keys()) if (!lengths.has(length)) this.spare.delete(length);
    const outputs = Object.fromEntries(run.outputs.map((name, index) => [name, values[sources[index]]]));
    return {
      outputs,
      frontier: Object.fromEntries(frontier.map((name) => [name, values[name]])),
      release: (kept = []) => {
        for (const name of new Set([...sources, ...frontier])) {
          if (!run.known[name] && !kept.some((output) => outputs[output] === values[name])) this.giveBack(values[name]);
        }
      },
    };
  }

  private giveBack({ data }: Matrix): void {
    entryOf(this.spare, data.length, () => []).push(data);
  }

  clear(): void {
    this.spare.clear();
  }
}
