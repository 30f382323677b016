// A block as a graph of the addon's kernels, and its way back. On the CPU they are faster than ONNX Runtime's operators.
import type { Value } from '../../graph/graph';
import type { Kernel, KernelGraph } from '../../graph/kernel-runner';
import { activateBackInPlace, attendBackInto, linearBackInto, normalizeBackInPlace } from '../../linalg/backward';
import { addScaledInPlace, scaleInPlace } from '../../linalg/elementwise';
import {
  type Angles,
  type Attending,
  activateInPlace,
  attendInto,
  linearInto,
  normalizeInto,
  rotateInPlace,
} from '../../linalg/forward';
import { copyOf } from '../../linalg/matrix';
import { anglesOf, type Projected } from './attention';
import { writeBlock } from './block';
import { writeExit } from './ends';
import { LayerBuilder } from './layers';
import type { Attention, Part, Transformer } from './spec';

/** From the gradient of a node's output, writes those of its first inputs. Weights come last, and get none. */
type Rule = (gradient: Value) => readonly Value[];

/** Every value is [tokens, width]. */
export class KernelBuilder extends LayerBuilder implements KernelGraph {
  readonly kernels = new Map<Value, Kernel>();
  private readonly rules = new Map<Value, Rule>();

  kernel(op: string, inputs: readonly Value[], kernel: Kernel, rule?: Rule): Value {
    const output = this.op(op, inputs);
    this.kernels.set(output, kernel);
    if (rule) this.rules.set(output, rule);
    return output;
  }

  /** Writes the way back from `result`, whose gradient is `seed`, and returns the gradient of each value before it. */
  gradientsFrom(result: Value, seed: Value): Map<Value, Value> {
    const gradients = new Map([[result, seed]]);
    for (const { inputs, output } of this.nodes.toReversed()) {
      const gradient = gradients.get(output);
      if (gradient === undefined) continue;
      for (const [at, part] of (this.rules.get(output) as Rule)(gradient).entries()) {
        const earlier = gradients.get(inputs[at]);
        gradients.set(inputs[at], earlier === undefined ? part : this.add(earlier, part));
      }
    }
    return gradients;
  }

  override add(a: Value, b: Value): Value {
    const forward: Kernel = ([stream, added], { claim }) => addScaledInPlace(claim(added), stream);
    return this.kernel('Add', [a, b], forward, (gradient) => [gradient, gradient]);
  }

  override linear(part: Part, x: Value, rows: number | null, cols: number): Value {
    const weights = this.linearWeights(part, rows, cols);
    const forward: Kernel = (inputs, { take, rough }) =>
      linearInto(take(inputs[0].rows, inputs[1].rows), inputs, rough);
    const back: Kernel = ([gradient, weight], { take, rough }) =>
      linearBackInto(take(gradient.rows, cols), gradient, weight, rough);
    return this.kernel('Gemm', [x, ...weights], forward, (gradient) => [
      this.kernel('GemmBack', [gradient, weights[0]], back),
    ]);
  }

  override norm(part: Part, x: Value, size = this.model.width): Value {
    if (!this.model.has(part)) return x;
    const constants = { epsilon: this.model.epsilon, gainShift: this.model.normPlusOne ? 1 : 0 };
    const inputs = [x, ...this.normWeights(part, size)];
    const forward: Kernel = ([input, gain, bias], { take }) =>
      normalizeInto(take(input.rows, input.cols), input, { gain, bias, ...constants });
    const back: Kernel = ([gradient, input, gain, bias], { claim }) =>
      normalizeBackInPlace(claim(gradient), input, { gain, bias, ...constants });
    return this.kernel('Norm', inputs, forward, (gradient) => [this.kernel('NormBack', [gradient, ...inputs], back)]);
  }

  override activate(x: Value, factor?: Value): Value {
    const { activation } = this.model;
    const inputs = factor ? [x, factor] : [x];
    const forward: Kernel = ([input, by], { claim }) => activateInPlace(claim(input), activation, by);
    const back: Kernel = ([gradient, input, by], { claim }) =>
      activateBackInPlace(claim(gradient), input, activation, by);
    return this.kernel('Activate', inputs, forward, (gradient) => {
      const ofFactor = factor ? [this.activate(x, gradient)] : [];
      return [this.kernel('ActivateBack', [gradient, ...inputs], back), ...ofFactor];
    });
  }

  override part(x: Value, period: number, start: number, end: number): Value {
    const size = end - start;
    const forward: Kernel = ([{ rows, cols, data }], { take }) => {
      const part = take(rows, (cols / period) * size);
      for (let run = 0; run * period < data.length; run++)
        part.data.set(data.subarray(run * period + start, run * period + end), run * size);
      return part;
    };
    const back: Kernel = ([{ rows, cols, data }], { take }) => {
      const whole = take(rows, (cols / size) * period);
      whole.data.fill(0);
      for (let run = 0; run * size < data.length; run++)
        whole.data.set(data.subarray(run * size, (run + 1) * size), run * period + start);
      return whole;
    };
    return this.kernel('Part', [x], forward, (gradient) => [this.kernel('PartBack', [gradient], back)]);
  }

  /** Queries or keys as attention takes them: with their norm, and turned by the angles of the moment. */
  prepared(norm: 'qNorm' | 'kNorm', x: Value, angles?: () => Angles): Value {
    const { headSize, interleavedRotary = false } = this.model;
    const normed = this.norm(norm, x, headSize);
    if (!angles) return normed;
    const turn = (input: Value, by: () => Angles, rule?: Rule): Value =>
      this.kernel(
        'Rotate',
        [input],
        ([all], { claim }) => rotateInPlace(claim(all), by(), headSize, interleavedRotary),
        rule,
      );
    return turn(normed, angles, (gradient) => {
      const { cos, sin } = angles();
      const undoing = { cos, sin: scaleInPlace(copyOf(sin), -1) };
      return [turn(gradient, () => undoing)];
    });
  }

  attend([q, k, v]: Projected, attention: Attention, length: number): Value {
    const { heads, keyValueHeads, headSize } = this.model;
    const { angles, attending } = attendingOf(this.model, attention, length);
    const all = angles && ((): Angles => angles);
    const inputs = [this.prepared('qNorm', q, all), this.prepared('kNorm', k, all), v];
    const [queries, keys] = [heads * headSize, keyValueHeads * headSize];
    const bounds = [0, queries, queries + keys, queries + 2 * keys];
    const forward: Kernel = (given, { take }) => attendInto(take(given[0].rows, queries), given, attending);
    const back: Kernel = ([gradient, ...given], { take }) =>
      attendBackInto(take(gradient.rows, bounds[3]), gradient, given, attending);
    return this.kernel('Attend', inputs, forward, (gradient) => {
      const joined = this.kernel('AttendBack', [gradient, ...inputs], back);
      return inputs.map((_, at) => this.part(joined, bounds[3], bounds[at], bounds[at + 1]));
    });
  }
}

/** A block's attention in the kernels' terms. */
export function attendingOf(
  { headSize, causal }: Transformer,
  { rotary, scale, window }: Attention,
  length: number,
): { angles?: Angles; attending: Attending } {
  return {
    angles: rotary?.frequencies.length ? anglesOf(rotary, length) : undefined,
    attending: { headSize, length, scale, sight: causal ? Math.min(window ?? length, length) : undefined },
  };
}

/** The same block as `blockGraph`. */
export function blockKernels(model: Transformer, attention: Attention, length: number): KernelBuilder {
  const g = new KernelBuilder(model);
  writeBlock(g, (projected) => g.attend(projected, attention, length));
  return g;
}

/** The same as `exitGraph`, for a language model whose logits have no cap. */
export function exitKernels(model: Transformer): KernelBuilder | undefined {
  return model.task === 'language' && !model.logitCap ? writeExit(new KernelBuilder(model)) : undefined;
}
