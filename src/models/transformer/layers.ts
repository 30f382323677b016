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

  /** [tokens, cols] to [tokens, rows]. */
  linear(part: Part, x: Value, rows: number | null, cols: number): Value {
    const weight = this.weight(`${part}.weight`, rows, cols);
    const bias = this.model.biased.includes(part) ? [this.weight(`${part}.bias`, rows)] : [];
    return this.op('Gemm', [x, weight, ...bias], { transB: 1 });
  }

  /** Normalizes the last axis, if the model has this norm. */
  norm(part: Part, x: Value, size = this.model.width): Value {
    const { norm, epsilon, normPlusOne } = this.model;
    if (!this.model.has(part)) return x;
    const weight = this.weight(`${part}.weight`, size);
    const gain = normPlusOne ? this.add(weight, this.scalar(1)) : weight;
    if (norm === 'layer') {
      const bias = this.weight(`${part}.bias`, size);
      return this.op('LayerNormalization', [x, gain, bias], { epsilon: { real: epsilon } });
    }
    // ONNX Runtime fuses exactly this sequence into one kernel.
    const meanSquare = this.op('ReduceMean', [this.op('Pow', [x, this.scalar(2)]), this.integers([-1])]);
    const root = this.op('Sqrt', [this.add(meanSquare, this.scalar(epsilon))]);
    return this.mul(this.op('Div', [x, root]), gain);
  }

  activate(x: Value): Value {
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
