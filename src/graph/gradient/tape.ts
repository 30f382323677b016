import { range } from '../../base/range';
import { countOf } from '../../formats/storage-types';
import { GraphBuilder } from '../builder';
import type { Attributes, Constant, Graph, Node, Value } from '../graph';

export type Dims = readonly number[];

/** A node that may not be on the tape yet. */
export type Call = Omit<Node, 'output'>;

export interface Operator {
  shape(t: Tape, call: Call): Dims;
  /** Whether the result is float32, and not a truth value or an index. By default, as the first input. */
  isFloat?(call: Call): boolean;
  /** A cheaper value with the same contents, if there is one. */
  simplify?(t: Tape, call: Call): Value | undefined;
  /**
   * The gradient of input `index`, from the gradient `dy` of the output. The caller sums it over the axes along which
   * the input was broadcast. An operator without this is piecewise constant.
   */
  gradient?(t: Tape, node: Node, dy: Value, index: number): Value;
}

export function sameDims(a: Dims, b: Dims): boolean {
  return a.length === b.length && a.every((size, axis) => size === b[axis]);
}

/** With leading ones, up to `rank`. */
export function ofRank(dims: Dims, rank: number): number[] {
  return [...new Array<number>(rank - dims.length).fill(1), ...dims];
}

export function broadcast(shapes: readonly Dims[]): number[] {
  const rank = Math.max(...shapes.map(({ length }) => length));
  const aligned = shapes.map((dims) => ofRank(dims, rank));
  return range(rank).map((axis) => aligned.find((dims) => dims[axis] !== 1)?.[axis] ?? 1);
}

/** A graph builder that knows the shape of every value, and writes no computation twice. */
export class Tape extends GraphBuilder {
  private readonly shapes = new Map<Value, Dims>();
  private readonly producers = new Map<Value, Node>();
  private readonly discrete = new Set<Value>();
  private readonly written = new Map<string, Value>();

  constructor(readonly operators: Readonly<Record<string, Operator>>) {
    super();
  }

  dims(value: Value): Dims {
    return this.shapes.get(value) as Dims;
  }

  count(value: Value): number {
    return countOf(this.dims(value));
  }

  isFloat(value: Value): boolean {
    return !this.discrete.has(value);
  }

  /** The node that makes `value`, if it is one of `ops`, or of any kind if none is named. */
  producer(value: Value, ...ops: string[]): Node | undefined {
    const node = this.producers.get(value);
    return node && (ops.length === 0 || ops.includes(node.op)) ? node : undefined;
  }

  /** The contents of a constant; empty for any other value. */
  list(value: Value | undefined = ''): number[] {
    return Array.from((this.constants.get(value)?.data ?? []) as ArrayLike<number | bigint>, Number);
  }

  /** A new input. Its name is a number, so that equal computations give equal graphs. */
  variable(dims: Dims): Value {
    const name = this.input(`input_${this.inputs.size}`, dims);
    this.shapes.set(name, dims);
    return name;
  }

  override constant(dims: Dims, data: Constant['data']): Value {
    const key = data.length <= 16 ? `${data.constructor.name} ${dims} ${data}` : undefined;
    const name = (key && this.written.get(key)) || super.constant(dims, data);
    if (key) this.written.set(key, name);
    if (data instanceof BigInt64Array) this.discrete.add(name);
    this.shapes.set(name, dims);
    return name;
  }

  /** The value of this call, if the tape has it already. */
  find(op: string, inputs: readonly Value[], attributes: Attributes = {}): Value | undefined {
    return this.written.get(JSON.stringify([op, inputs, attributes]));
  }

  override op(op: string, inputs: readonly Value[], attributes: Attributes = {}): Value {
    const call = { op, inputs, attributes };
    const operator = this.operators[op];
    if (!operator) throw new Error(`The operator ${op} has no rule.`);
    const known = this.find(op, inputs, attributes) ?? operator.simplify?.(this, call);
    if (known) return known;
    const output = super.op(op, inputs, attributes);
    this.shapes.set(output, operator.shape(this, call));
    this.producers.set(output, { ...call, output });
    this.written.set(JSON.stringify([op, inputs, attributes]), output);
    if (!(operator.isFloat?.(call) ?? this.isFloat(inputs[0]))) this.discrete.add(output);
    return output;
  }

  /** Copies a graph onto the tape, and returns what each of its values has become. */
  inline(graph: Graph, inputFor: (name: Value, dims: readonly (number | null)[]) => Value): Map<Value, Value> {
    const values = new Map([...graph.inputs].map(([name, dims]) => [name, inputFor(name, dims)]));
    for (const [name, { dims, data }] of graph.constants) values.set(name, this.constant(dims, data));
    for (const { op, inputs, output, attributes } of graph.nodes) {
      const own = inputs.map((input) => values.get(input) as Value);
      values.set(output, op === 'Identity' ? own[0] : this.op(op, own, attributes));
    }
    return values;
  }

  sub(a: Value, b: Value): Value {
    return this.op('Sub', [a, b]);
  }

  div(a: Value, b: Value): Value {
    return this.op('Div', [a, b]);
  }

  neg(x: Value): Value {
    return this.op('Neg', [x]);
  }

  shift(x: Value, offset: number): Value {
    return offset === 0 ? x : this.add(x, this.scalar(offset));
  }

  complement(x: Value): Value {
    return this.sub(this.scalar(1), x);
  }

  expand(x: Value, dims: Dims): Value {
    return this.op('Expand', [x, this.integers(dims)]);
  }

  filled(dims: Dims, value: number): Value {
    return this.expand(this.scalar(value), dims);
  }

  /** Zeros before and after, on one axis. */
  pad(x: Value, axis: number, before: number, after: number): Value {
    const { length } = this.dims(x);
    const pads = range(2 * length).map((at) => (at === axis ? before : at === axis + length ? after : 0));
    return this.op('Pad', [x, this.integers(pads)]);
  }

  /** `count` indices of one axis, a positive `step` apart. */
  stride(x: Value, axis: number, start: number, count: number, step: number): Value {
    if (step === 1 || count <= 1) return this.slice(x, axis, start, start + count);
    const operands = [start, start + (count - 1) * step + 1, axis, step];
    return this.op('Slice', [x, ...operands.map((operand) => this.integers([operand]))]);
  }

  /** Exchanges two axes; by default the last two. */
  swap(x: Value, a = this.dims(x).length - 2, b = a + 1): Value {
    const perm = range(this.dims(x).length).map((axis) => (axis === a ? b : axis === b ? a : axis));
    return this.transpose(x, perm);
  }

  /** The reduced axes stay, with size 1. */
  reduce(kind: 'Sum' | 'Mean' | 'Max', x: Value, axes: readonly number[]): Value {
    return axes.length === 0 ? x : this.op(`Reduce${kind}`, [x, this.integers(axes)]);
  }

  /** Undoes a broadcast from `dims`. */
  sumTo(x: Value, dims: Dims): Value {
    const from = this.dims(x);
    const to = ofRank(dims, from.length);
    const axes = range(from.length).filter((axis) => to[axis] !== from[axis]);
    return this.reshape(this.reduce('Sum', x, axes), dims);
  }
}
