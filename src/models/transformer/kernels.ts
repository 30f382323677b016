// A block as a graph of the addon's kernels. On the CPU they are faster than ONNX Runtime's operators.
import type { Value } from '../../graph/graph';
import type { Kernel, KernelGraph } from '../../graph/kernel-runner';
import { addScaledInPlace } from '../../linalg/elementwise';
import { activateInPlace, attendInto, linearInto, normalizeInto, rotateInPlace } from '../../linalg/forward';
import { anglesOf, type Projected } from './attention';
import { writeBlock } from './block';
import { writeExit } from './ends';
import { LayerBuilder } from './layers';
import type { Attention, Part, Transformer } from './spec';

/** Every value is [tokens, width]. */
class KernelBuilder extends LayerBuilder implements KernelGraph {
  readonly kernels = new Map<Value, Kernel>();

  private kernel(op: string, inputs: readonly Value[], kernel: Kernel): Value {
    const output = this.op(op, inputs);
    this.kernels.set(output, kernel);
    return output;
  }

  override add(a: Value, b: Value): Value {
    return this.kernel('Add', [a, b], ([stream, added], { claim }) => addScaledInPlace(claim(added), stream));
  }

  override linear(part: Part, x: Value, rows: number | null, cols: number): Value {
    return this.kernel('Linear', [x, ...this.linearWeights(part, rows, cols)], (inputs, { take, rough }) =>
      linearInto(take(inputs[0].rows, inputs[1].rows), inputs, rough),
    );
  }

  override norm(part: Part, x: Value, size = this.model.width): Value {
    if (!this.model.has(part)) return x;
    const { epsilon, normPlusOne } = this.model;
    return this.kernel('Norm', [x, ...this.normWeights(part, size)], ([input, gain, bias], { take }) =>
      normalizeInto(take(input.rows, input.cols), input, { gain, bias, epsilon, gainShift: normPlusOne ? 1 : 0 }),
    );
  }

  override activate(x: Value, factor?: Value): Value {
    return this.kernel('Activate', factor ? [x, factor] : [x], ([input, by], { claim }) =>
      activateInPlace(claim(input), this.model.activation, by),
    );
  }

  override part(x: Value, period: number, start: number, end: number): Value {
    return this.kernel('Part', [x], ([{ rows, cols, data }], { take }) => {
      const part = take(rows, (cols / period) * (end - start));
      for (let run = 0; run * period < data.length; run++)
        part.data.set(data.subarray(run * period + start, run * period + end), run * (end - start));
      return part;
    });
  }

  attend([q, k, v]: Projected, { rotary, scale, window }: Attention, length: number): Value {
    const { headSize, causal, interleavedRotary = false } = this.model;
    const angles = rotary?.frequencies.length ? anglesOf(rotary, length) : undefined;
    const prepared = (norm: Part, x: Value): Value => {
      const normed = this.norm(norm, x, headSize);
      if (!angles) return normed;
      return this.kernel('Rotate', [normed], ([input], { claim }) =>
        rotateInPlace(claim(input), angles, headSize, interleavedRotary),
      );
    };
    const attending = { headSize, length, scale, sight: causal ? Math.min(window ?? length, length) : undefined };
    return this.kernel('Attend', [prepared('qNorm', q), prepared('kNorm', k), v], (inputs, { take }) =>
      attendInto(take(inputs[0].rows, inputs[0].cols), inputs, attending),
    );
  }
}

/** The same block as `blockGraph`. */
export function blockKernels(model: Transformer, attention: Attention, length: number): KernelGraph {
  const g = new KernelBuilder(model);
  writeBlock(g, (projected) => g.attend(projected, attention, length));
  return g;
}

/** The same as `exitGraph`, for a language model whose logits have no cap. */
export function exitKernels(model: Transformer): KernelGraph | undefined {
  return model.task === 'language' && !model.logitCap ? writeExit(new KernelBuilder(model)) : undefined;
}
