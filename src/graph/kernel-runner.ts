// Runs a graph whose every node has a kernel of the addon. It can stop at any value, and go on from there later.
import { entryOf } from '../base/memoized';
import { type Matrix, zeros } from '../linalg/matrix';
import type { Graph, Node, Value } from './graph';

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
  /** The batch's own inputs, and the `frontier` of an earlier run on it. They are not written. */
  readonly known: Matrices;
  readonly outputs: readonly Value[];
  weight(input: Value): Matrix;
  readonly rough?: boolean;
}

export interface KernelResult {
  readonly outputs: Matrices;
  /** The values from which a later run can compute the remainder of the graph. */
  readonly frontier: Matrices;
  /** Lets later runs write over what this one has computed, but for the outputs that are `kept`. Call it once. */
  release(kept?: readonly Value[]): void;
}

/** `values` and all that they are computed from, not looking past `known`. */
function ancestry(nodes: readonly Node[], values: Iterable<Value>, known: Matrices = {}): Set<Value> {
  const found = new Set(values);
  for (const { inputs, output } of nodes.toReversed()) {
    if (found.has(output) && !known[output]) for (const input of inputs) found.add(input);
  }
  return found;
}

interface Plan {
  /** The value that each wanted output names. */
  readonly sources: readonly Value[];
  readonly work: readonly Node[];
  readonly frontier: readonly Value[];
}

function planOf({ nodes: all, kernels }: KernelGraph, { known, outputs }: KernelRun): Plan {
  const nodes = all.filter(({ output }) => kernels.has(output));
  const sources = outputs.map((name) => (all.find(({ output }) => output === name) as Node).inputs[0]);
  const needed = ancestry(nodes, sources, known);
  const work = nodes.filter(({ output }) => needed.has(output) && !known[output]);
  const held = [...Object.keys(known), ...work.map(({ output }) => output)];
  const done = ancestry(nodes, held);
  const readLater = new Set(nodes.flatMap(({ inputs, output }) => (done.has(output) ? [] : inputs)));
  return { sources, work, frontier: held.filter((value) => readLater.has(value)) };
}

export class KernelRunner {
  /** By length. Fresh memory costs a page fault for each 1,024 values, so spent arrays are kept for the next run. */
  private readonly spare = new Map<number, Float32Array[]>();

  run(graph: KernelGraph, run: KernelRun): KernelResult {
    const { sources, work, frontier } = planOf(graph, run);
    const values = { ...run.known };
    const escaping = new Set([...Object.keys(values), ...sources, ...frontier]);
    const lengths = new Set<number>();
    const take = (rows: number, cols: number): Matrix => {
      lengths.add(rows * cols);
      const data = this.spare.get(rows * cols)?.pop();
      return data ? { rows, cols, data } : zeros(rows, cols);
    };
    for (const [at, { inputs, output }] of work.entries()) {
      const isSpent = (input: Value): boolean =>
        input in values && !escaping.has(input) && !work.slice(at + 1).some((node) => node.inputs.includes(input));
      const spent = new Set(inputs.filter(isSpent).map((input) => values[input]));
      const claim = (input: Matrix): Matrix => {
        if (spent.delete(input)) return input;
        const copy = take(input.rows, input.cols);
        copy.data.set(input.data);
        return copy;
      };
      const given = inputs.map((input) => values[input] ?? run.weight(input));
      values[output] = (graph.kernels.get(output) as Kernel)(given, { take, claim, rough: run.rough ?? false });
      for (const matrix of spent) this.giveBack(matrix);
    }
    for (const length of this.spare.keys()) if (!lengths.has(length)) this.spare.delete(length);
    const outputs = Object.fromEntries(run.outputs.map((name, index) => [name, values[sources[index]]]));
    return {
      outputs,
      frontier: Object.fromEntries(frontier.map((name) => [name, values[name]])),
      release: (kept = []) => {
        const computed = [...escaping].flatMap((name) => (run.known[name] ? [] : values[name]));
        for (const matrix of computed) if (!kept.some((name) => outputs[name] === matrix)) this.giveBack(matrix);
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
