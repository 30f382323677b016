import type { Attributes, Constant, Graph, Node, Value } from './graph';

/** Writes a graph one operator at a time. Each method returns the name of the value that it adds. */
export class GraphBuilder implements Graph {
  readonly inputs = new Map<Value, readonly (number | null)[]>();
  readonly constants = new Map<Value, Constant>();
  readonly nodes: Node[] = [];
  readonly outputs: Value[] = [];

  input(name: string, dims: readonly (number | null)[]): Value {
    this.inputs.set(name, dims);
    return name;
  }

  output(name: string, value: Value): void {
    this.nodes.push({ op: 'Identity', inputs: [value], output: name, attributes: {} });
    this.outputs.push(name);
  }

  op(op: string, inputs: readonly Value[], attributes: Attributes = {}): Value {
    const output = `${op}_${this.nodes.length}`;
    this.nodes.push({ op, inputs, output, attributes });
    return output;
  }

  constant(dims: readonly number[], data: Constant['data']): Value {
    const name = `constant_${this.constants.size}`;
    this.constants.set(name, { dims, data });
    return name;
  }

  scalar(value: number): Value {
    return this.constant([], Float32Array.of(value));
  }

  integers(values: readonly number[]): Value {
    return this.constant([values.length], BigInt64Array.from(values, BigInt));
  }

  add(a: Value, b: Value): Value {
    return this.op('Add', [a, b]);
  }

  mul(a: Value, b: Value): Value {
    return this.op('Mul', [a, b]);
  }

  scale(x: Value, factor: number): Value {
    return factor === 1 ? x : this.mul(x, this.scalar(factor));
  }

  /** One dimension may be -1, for whatever is left. */
  reshape(x: Value, dims: readonly number[]): Value {
    return this.op('Reshape', [x, this.integers(dims)]);
  }

  transpose(x: Value, perm: readonly number[]): Value {
    return this.op('Transpose', [x], { perm });
  }

  /** Indices `start` to `end` (exclusive) of one axis. */
  slice(x: Value, axis: number, start: number, end: number): Value {
    return this.op('Slice', [x, this.integers([start]), this.integers([end]), this.integers([axis])]);
  }

  concat(parts: readonly Value[], axis: number): Value {
    return parts.length === 1 ? parts[0] : this.op('Concat', parts, { axis });
  }
}
