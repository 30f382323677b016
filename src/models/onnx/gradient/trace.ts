// A path of a user's graph on a tape. One run of the graph itself shows its shapes. Whatever the path takes from
// elsewhere, such as a mask, the graph itself also computes, so only the path's own operators need rules.
import { InputError } from '../../../base/errors';
import type { Tensor, Tensors } from '../../../base/tensor';
import type { Wiring } from '../../../formats/onnx/wiring';
import type { Feed } from '../../../graph/gradient/program';
import { OPERATORS } from '../../../graph/gradient/table';
import { sameDims, Tape } from '../../../graph/gradient/tape';
import type { Value } from '../../../graph/graph';
import type { SessionCache } from '../../../graph/session-cache';
import type { ModelTensor } from '../../model';
import type { Weights } from '../../network';
import type { Use } from '../layers';
import { loweringOf, operandsOf, type Path, settingsOf } from './path';

/** A larger constant, such as an attention mask, is fed, so that not every block's tape holds a copy. */
const MOST_CONSTANT_VALUES = 1 << 16;

export type Floats = ReadonlyMap<string, Tensor>;

/** What differentiation needs of the network that runs the graph. */
export interface Host {
  readonly wiring: Wiring;
  readonly opset: number;
  readonly output: string;
  /** The tensors that come from the caller's weights. */
  readonly fed: ReadonlyMap<string, ModelTensor>;
  /** The values that do not follow from shapes alone. */
  readonly changing: ReadonlySet<string>;
  /** For each block, and then for the way to the output: the values that enter it, and its layers' nodes. */
  readonly stages: readonly { readonly live: readonly string[]; readonly uses: readonly Use[] }[];
  readonly sessions: SessionCache;
  /** For each run of the state that enters `stage`, the named values from there on, as float32. */
  floats(stage: number, state: Tensors, weights: Weights, names: readonly string[]): Promise<Floats[]>;
  /** Runs a block, and gives the named values with the next state. */
  advance(block: number, state: Tensors, weights: Weights, names: readonly string[]): Promise<[Tensors, Floats[]]>;
}

/** Equal for two states that one trace serves. */
export function shapeKey({ changing, stages }: Host, stage: number, state: Tensors): string {
  const entries = stages[stage].live.map((name) => {
    const { dims, data } = state[`0 ${name}`];
    return changing.has(name) || data.length > dims.length + 8 ? dims : [dims, data.join()];
  });
  return JSON.stringify([stage, entries]);
}

export class Trace {
  readonly t = new Tape(OPERATORS);
  private readonly values = new Map<string, Value>();
  private readonly names = new Map<Value, string>();

  private constructor(
    private readonly host: Host,
    private readonly stage: number,
    { nodes, leaves, needed }: Path,
    probe: Floats,
  ) {
    const { t } = this;
    for (const name of leaves) {
      const { dims, data } = probe.get(name) as Tensor;
      const constant = !host.changing.has(name) && data.length <= MOST_CONSTANT_VALUES;
      this.define(name, constant ? t.constant(dims, data as Float32Array) : t.variable(dims));
    }
    for (const node of nodes) {
      const inputs = operandsOf(node).map((name) => this.valueOf(name));
      const outputs = node.output.filter((name) => needed.has(name));
      const { dims } = probe.get(outputs[0]) as Tensor;
      const setting = (index: number): number[] | undefined =>
        node.input[index] ? [...((probe.get(node.input[index]) as Tensor).data as Float32Array)] : undefined;
      const written = [
        loweringOf(node).write({ t, node, opset: host.opset, x: inputs[0], inputs, dims, setting }),
      ].flat();
      for (const name of outputs) {
        const value = written[node.output.indexOf(name)];
        if (!sameDims(t.dims(value), (probe.get(name) as Tensor).dims)) {
          throw new InputError(`There is no gradient rule for this form of ${node.opType}, which computes "${name}".`);
        }
        this.define(name, value);
      }
    }
  }

  static async of(host: Host, stage: number, path: Path, state: Tensors, weights: Weights): Promise<Trace> {
    const [probe] = await host.floats(stage, state, weights, [...path.needed, ...path.nodes.flatMap(settingsOf)]);
    return new Trace(host, stage, path, probe);
  }

  valueOf(name: string): Value {
    return this.values.get(name) as Value;
  }

  /** The name in the user's graph. */
  nameOf(value: Value): string | undefined {
    return this.names.get(value);
  }

  /** For each run of the state, the contents of those of `inputs` that the user's graph has. */
  async feeds(inputs: readonly Value[], state: Tensors, weights: Weights): Promise<Feed[]> {
    const names = inputs.flatMap((input) => this.nameOf(input) ?? []);
    const runs = await this.host.floats(this.stage, state, weights, names);
    return runs.map((floats) => (input) => (floats.get(this.nameOf(input) as string) as Tensor).data as Float32Array);
  }

  private define(name: string, value: Value): void {
    this.values.set(name, value);
    if (!this.names.has(value)) this.names.set(value, name);
  }
}
