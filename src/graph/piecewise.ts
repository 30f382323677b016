import { entryOf } from '../base/memoized';
import type { Tensor, Tensors } from '../base/tensor';
import type { Matrix } from '../linalg/matrix';
import { roughProductInto } from '../linalg/rounded';
import type { Graph, Node, Value } from './graph';
import { cutAtProducts, type Pieces } from './pieces';
import type { GraphRun, SessionCache } from './session-cache';

/** A run whose lengths keep changing must not pile up their attention masks. */
const MOST_PLANS = 32;

export interface PiecewiseRun extends GraphRun {
  graph(): Graph;
  /** The batch's own inputs, and the `frontier` of an earlier run on it. `feed` gives the weights. */
  readonly known: Tensors;
  readonly outputs: readonly Value[];
}

export interface PiecewiseResult {
  readonly outputs: Tensors;
  readonly frontier: Tensors;
}

function matrixOf({ dims: [rows, cols], data }: Tensor): Matrix {
  return { rows, cols, data: data as Float32Array };
}

/** Runs graphs with their products on the addon, which unlike ONNX Runtime can round their factors to bfloat16. */
export class Piecewise {
  private readonly plans = new Map<string, Pieces>();
  /** Fresh memory costs a page fault for each 1,024 values, so what a product wrote is kept for the next run. */
  private spare = new Map<Value, Float32Array>();

  constructor(private readonly sessions: SessionCache) {}

  async run(run: PiecewiseRun): Promise<PiecewiseResult> {
    const key = JSON.stringify([run.key, Object.keys(run.known), run.outputs]);
    if (!this.plans.has(key) && this.plans.size >= MOST_PLANS) this.plans.clear();
    const plan = entryOf(this.plans, key, () => cutAtProducts(run.graph(), Object.keys(run.known), run.outputs));
    const values = { ...run.known };
    const escaping = [...plan.frontier, ...plan.sources.values()];
    // Taken away while in use, in case another run starts before this one ends.
    const spare = this.spare;
    this.spare = new Map();
    for (const [index, { products, rest }] of plan.rounds.entries()) {
      for (const node of products) {
        values[node.output] = product(node, values, run, escaping.includes(node.output) ? new Map() : spare);
      }
      if (!rest) continue;
      const dimsOf = (name: Value): (number | null)[] | undefined =>
        values[name]?.dims.map((size, axis) => (axis > 0 ? size : null));
      const results = await this.sessions.run({
        key: `${key} ${index}`,
        graph: () => ({
          ...rest,
          inputs: new Map([...rest.inputs].map(([name, dims]) => [name, dimsOf(name) ?? dims])),
        }),
        feed: (input, rank) => values[input] ?? run.feed(input, rank),
        bytes: run.bytes / plan.rounds.length,
      });
      Object.assign(values, results);
    }
    this.spare = spare;
    return {
      outputs: Object.fromEntries([...plan.sources].map(([output, source]) => [output, values[source]])),
      frontier: Object.fromEntries(plan.frontier.map((name) => [name, values[name]])),
    };
  }
}

function product(
  { inputs, output }: Node,
  values: Tensors,
  run: PiecewiseRun,
  spare: Map<Value, Float32Array>,
): Tensor {
  const [x, weight] = [matrixOf(values[inputs[0]]), matrixOf(run.feed(inputs[1], 2))];
  const size = x.rows * weight.rows;
  if ((spare.get(output)?.length ?? -1) < size) spare.set(output, new Float32Array(size));
  const y = { rows: x.rows, cols: weight.rows, data: (spare.get(output) as Float32Array).subarray(0, size) };
  const bias = inputs.length > 2 ? (run.feed(inputs[2], 1).data as Float32Array) : undefined;
  if (bias) for (let row = 0; row < y.rows; row++) y.data.set(bias, row * y.cols);
  roughProductInto(y, x, weight, { transposeB: true, accumulate: bias !== undefined });
  return { type: 'float32', dims: [y.rows, y.cols], data: y.data };
}
