// A block, or the head, forward and backward on the addon's kernels. It gives the gradients of linear layers alone.
import { setImmediate } from 'node:timers/promises';
import { ancestry, type Node, type Value } from '../../graph/graph';
import { type KernelResult, type KernelRunner, type Matrices, sourceOf } from '../../graph/kernel-runner';
import { weightGradientInto } from '../../linalg/backward';
import { copyOf, type Matrix } from '../../linalg/matrix';
import type { Signal } from '../network';
import type { KernelBuilder } from './kernels';
import { RESULT, STREAM } from './layers';
import type { Slot } from './spec';
import { type Answer, type Asked, type Forwarded, productOf, type SlotWeights, type Stage } from './stages';

const SEED = 'seed';
/** What these compute is kept for the way back. The rest is quick to compute again. */
const COSTLY = ['Gemm', 'Attend'];

export class KernelStage implements Stage {
  /** The input of each asked layer, and the gradient of its output. */
  private readonly ends = new Map<Slot, readonly [Value, Value]>();
  private readonly ofStream?: Value;
  private readonly results: readonly Value[];
  private readonly kept: readonly Node[];

  constructor(
    private readonly runner: KernelRunner,
    private readonly graph: KernelBuilder,
    private readonly tokens: number,
    private readonly asked: Asked,
    private readonly rough: boolean,
  ) {
    const gradients = graph.gradientsFrom(sourceOf(graph, RESULT), SEED);
    for (const slot of [...asked.weights, ...asked.signals]) {
      const { inputs, output } = productOf(graph, slot) as Node;
      this.ends.set(slot, [inputs[0], gradients.get(output) as Value]);
    }
    this.ofStream = asked.stream ? gradients.get(STREAM) : undefined;
    this.results = [...this.ends.values(), this.ofStream ?? []].flat();
    const cheap = graph.nodes.filter(({ op }) => !COSTLY.includes(op));
    const read = ancestry(cheap, this.results);
    this.kept = graph.nodes.filter(({ op, output }) => COSTLY.includes(op) && read.has(output));
  }

  get keptBytes(): number {
    const { inputs, model } = this.graph;
    const widthOf = ({ op, inputs: [, weight] }: Node): number =>
      op === 'Gemm' ? (inputs.get(weight)?.[0] as number) : model.heads * model.headSize;
    return this.kept.reduce((bytes, node) => bytes + 4 * this.tokens * widthOf(node), 0);
  }

  async forward(stream: Float32Array, weights: SlotWeights, keeps: boolean): Promise<Forwarded> {
    const kept = keeps ? this.kept.map(({ output }) => output) : [];
    const { outputs, release } = await this.run({ [STREAM]: this.rowsOf(stream) }, [RESULT, ...kept], weights);
    const { [RESULT]: result, ...known } = outputs;
    return {
      result: result.data,
      backward: async (seed, room) => {
        const answer = await this.backward(stream, weights, seed, room, known);
        // A signal may be one of the kept arrays, and is the caller's.
        if (this.asked.signals.length === 0) release([RESULT]);
        return answer;
      },
    };
  }

  async backward(
    stream: Float32Array,
    weights: SlotWeights,
    seed: Float32Array,
    room: SlotWeights,
    kept: Matrices = {},
  ): Promise<Answer> {
    const { asked, ends, ofStream } = this;
    const known = { ...kept, [STREAM]: this.rowsOf(stream), [SEED]: this.rowsOf(seed) };
    const { outputs, release } = await this.run(known, this.results, weights);
    const gradients = asked.weights.map((slot) => {
      const [input, gradient] = ends.get(slot) as readonly Value[];
      return weightGradientInto(room(slot), outputs[gradient], outputs[input], this.rough);
    });
    // The caller may write to a signal, and the stream and the seed are only lent.
    const owned = (value: Value): Matrix => ([STREAM, SEED].includes(value) ? copyOf(outputs[value]) : outputs[value]);
    const signalOf = (slot: Slot): Signal => {
      const [input, gradient] = ends.get(slot) as readonly Value[];
      return { inputs: [owned(input)], outputGradient: owned(gradient) };
    };
    release([...asked.signals.map((slot) => ends.get(slot) ?? []), ofStream ?? []].flat());
    return {
      weights: gradients,
      signals: asked.signals.map(signalOf),
      stream: ofStream === undefined ? undefined : outputs[ofStream].data,
    };
  }

  private rowsOf(data: Float32Array): Matrix {
    return { rows: this.tokens, cols: data.length / this.tokens, data };
  }

  private async run(known: Matrices, outputs: readonly Value[], weights: SlotWeights): Promise<KernelResult> {
    // Timers and sockets get a turn between two blocks.
    await setImmediate();
    return this.runner.run(this.graph, { known, outputs, weight: (slot) => weights(slot as Slot), rough: this.rough });
  }
}
