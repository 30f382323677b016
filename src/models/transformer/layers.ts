import { GraphBuilder } from '../../graph/builder';
import type { Value } from '../../graph/graph';
import type { Part, Slot, Transformer } from './spec';

/** The graph input that holds the residual stream, [tokens, width]. Every other input is a Slot. */
export const STREAM = 'stream';
export const RESULT = 'result';

/** A graph builder that also knows a transformer's layers. Their weights become inputs, named by slot. */
export class LayerBuilder extends GraphBuilder {
  constructor(readonly model: Transformer) {
    super();
  }

  weight(slot: Slot, ...dims: (number | null)[]): Value {
    return this.input(slot, dims);
  }

  protected linearWeights(part: Part, rows: number | null, cols: number): Value[] {
    const weight = this.weight(`${part}.weight`, rows, cols);
    return this.model.biased.includes(part) ? [weight, this.weight(`${part}.bias`, rows)] : [weight];
  }

  protected normWeights(part: Part, size: number): Value[] {
    const weight = this.weight(`${part}.weight`, size);
    return this.model.norm === 'layer' ? [weight, this.weight(`${part}.bias`, size)] : [weight];
  }

  /** [tokens, cols] to [tokens, rows]. */
  linear(part: Part, x: Value, rows: number | null, cols: number): Value {
    return this.op('Gemm', [x, ...this.linearWeights(part, rows, cols)], { transB: 1 });
  }

  /** Of each run of `period` values, those from `start` to `end` (exclusive). */
  part(x: Value, period: number, start: number, end: number): Value {
    return this.slice(this.reshape(x, [-1, period]), 1, start, end);
  }

  /** Normalizes the last axis, if the model has this norm. */
  norm(part: Part, x: Value, size = this.model.width): Value {
    const { epsilon, normPlusOne } = this.model;
    if (!this.model.has(part)) return x;
    const [weight, bias] = this.normWeights(part, size);
    const gain = normPlusOne ? this.add(weight, this.scalar(1)) : weight;
    if (bias) return this.op('LayerNormalization', [x, gain, bias], { epsilon: { real: epsilon } });
    // ONNX Runtime fuses exactly this sequence into one kernel.
    const meanSquare = this.op('ReduceMean', [this.op('Pow', [x, this.scalar(2)]), this.integers([-1])]);
    const root = this.op('Sqrt', [this.add(meanSquare, this.scalar(epsilon))]);
    return this.mul(this.op('Div', [x, root]), gain);
  }

  /** activation(x) · factor. */
  activate(x: Value, factor?: Value): Value {
    if (factor) return this.mul(this.activate(x), factor);
    switch (this.model.activation) {
      case 'relu':
        return this.op('Relu', [x]);
      case 'silu':
        return this.mul(x, this.op('Sigmoid', [x]));
      case 'gelu':
        return this.op('Gelu', [x]);
      case 'geluTanh':
        return this.op('Gelu', [x], { approximate: 'tanh' });
      case 'geluSigmoid':
        return this.mul(x, this.op('Sigmoid', [this.scale(x, 1.702)]));
    }
  }
}
