// The backward pass of one block of a user's graph, for one shape.
import type { Tensor, Tensors } from '../../../base/tensor';
import { Pullback } from '../../../graph/gradient/pullback';
import type { Tape } from '../../../graph/gradient/tape';
import type { Value } from '../../../graph/graph';
import { GradientSum } from '../../gradients';
import type { ModelTensor } from '../../model';
import type { PulledBack, Weights } from '../../network';
import { fromStoredOrder } from '../../order';
import type { Use } from '../layers';
import { withoutRepeats } from '../state';
import { rowsOfInput } from '../taps';
import { real } from './lowering';
import type { Path } from './path';
import type { Floats, Host, Trace } from './trace';

export interface Plan {
  readonly path: Path;
  /** The values whose gradients come from the next stage, and those whose gradients go to the one before. */
  readonly leaving: readonly string[];
  readonly entering: readonly string[];
  readonly weights: readonly string[];
  readonly signals: readonly Use[];
}

/** The gradient at a node's output, as that of the product [tokens, out] of its weight and its rows. */
function asRows(t: Tape, { node, input, kernel, rows }: Use, gradient: Value): Value {
  const weightIsLeft = node.input[0] !== input && t.dims(gradient).length > 1;
  const positions = kernel ? t.reshape(gradient, [t.dims(gradient)[0], rows, -1]) : gradient;
  return t.scale(kernel || weightIsLeft ? t.swap(positions) : positions, real(node, 'alpha', 1));
}

export class Stage {
  private readonly pullback: Pullback;
  /** The values that the signals' nodes read. */
  private readonly read: readonly string[];

  constructor(
    private readonly host: Host,
    private readonly plan: Plan,
    private readonly trace: Trace,
  ) {
    const { t } = trace;
    const { leaving, entering, weights, signals } = plan;
    const traced = (names: readonly string[]): Value[] => names.map((name) => trace.valueOf(name));
    this.read = [...new Set(signals.map(({ input }) => input))];
    this.pullback = new Pullback(t, {
      outputs: traced(leaving),
      targets: traced([...signals.map(({ node }) => node.output[0]), ...weights, ...entering]),
      results: (gradients) => [
        ...gradients.map((gradient, at) => (at < signals.length ? asRows(t, signals[at], gradient) : gradient)),
        ...traced(this.read),
      ],
      canKeep: (value) => trace.nameOf(value) !== undefined,
    });
  }

  /** The names of the activations worth keeping. */
  get kept(): string[] {
    return this.pullback.kept.map((value) => this.trace.nameOf(value) as string);
  }

  /** For each run. */
  get keptBytes(): number {
    return this.pullback.keptBytes;
  }

  async backward(state: Tensors, weights: Weights, gradient: Tensors, kept?: readonly Floats[]): Promise<PulledBack> {
    const { host, plan, trace, pullback } = this;
    const program = pullback.program(kept !== undefined);
    const held = kept ? pullback.kept : [];
    const missing = program.inputs.filter((input) => !held.includes(input));
    const sum = new GradientSum();
    const entering: Record<string, Tensor> = {};
    for (const [run, feed] of (await trace.feeds(missing, state, weights)).entries()) {
      const given = new Map([
        ...held.map((value) => [value, kept?.[run].get(trace.nameOf(value) as string)] as const),
        ...pullback.seeds.map((seed, at) => [seed, gradient[`${run} ${plan.leaving[at]}`]] as const),
      ]);
      const results = await program.run(host.sessions, (at) => (given.get(at)?.data as Float32Array) ?? feed(at));
      const next = (): Float32Array => results.shift() as Float32Array;
      const nextAs = (name: string): Tensor => ({
        type: 'float32',
        dims: trace.t.dims(trace.valueOf(name)),
        data: next(),
      });
      const atOutputs = plan.signals.map(next);
      for (const name of plan.weights) sum.addWeight(name, fromStoredOrder(host.fed.get(name) as ModelTensor, next()));
      for (const name of plan.entering) entering[`${run} ${name}`] = nextAs(name);
      const inputs = new Map(this.read.map((name) => [name, nextAs(name)]));
      for (const [at, use] of plan.signals.entries()) {
        const data = atOutputs[at];
        sum.addSignal(use.name, {
          inputs: rowsOfInput(use, inputs.get(use.input) as Tensor).map((rows) => withoutRepeats(rows, state, run)),
          outputGradient: withoutRepeats({ rows: data.length / use.rows, cols: use.rows, data }, state, run),
        });
      }
    }
    return { weights: sum.weights, signals: sum.signals, gradient: entering };
  }
}
