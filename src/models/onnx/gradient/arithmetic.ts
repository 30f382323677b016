// Arithmetic, activations, comparisons and reductions.
import { integer } from '../../../formats/onnx/nodes';
import { DATA_TYPES } from '../../../formats/onnx/proto';
import { isFloat } from '../../../formats/onnx/values';
import { indicator } from '../../../graph/gradient/elementwise';
import type { Tape } from '../../../graph/gradient/tape';
import type { Value } from '../../../graph/graph';
import { axesFrom, type Lowering, listed, rankOf, real, type Source, text } from './lowering';

const UNARY = ['Neg', 'Sqrt', 'Exp', 'Log', 'Sin', 'Cos', 'Erf', 'Tanh', 'Sigmoid', 'Softplus', 'Abs'];
const CHAINED = ['Add', 'Sub', 'Mul', 'Div', 'Pow', 'Max', 'Min'];

function chain(t: Tape, op: string, inputs: readonly Value[]): Value {
  return inputs.reduce((a, b) => t.op(op, [a, b]));
}

function clip(t: Tape, x: Value, low?: Value, high?: Value): Value {
  const raised = low ? t.op('Max', [x, low]) : x;
  return high ? t.op('Min', [raised, high]) : raised;
}

function hardSigmoid(t: Tape, x: Value, slope: number, offset: number): Value {
  return clip(t, t.shift(t.scale(x, slope), offset), t.scalar(0), t.scalar(1));
}

function leaky(t: Tape, x: Value, slope: Value): Value {
  return t.sub(t.op('Relu', [x]), t.mul(slope, t.op('Relu', [t.neg(x)])));
}

function elu(t: Tape, x: Value, alpha: number, width = 1): Value {
  const below = t.op('Exp', [t.scale(t.op('Min', [x, t.scalar(0)]), 1 / width)]);
  return t.add(t.op('Relu', [x]), t.scale(t.shift(below, -1), alpha));
}

function swish({ t, x, node }: Source, alpha: number): Value {
  return t.mul(x, t.op('Sigmoid', [t.scale(x, real(node, 'alpha', alpha))]));
}

function gelu({ t, x, inputs: [, bias] }: Source, approximate: string): Value {
  return t.op('Gelu', [bias ? t.add(x, bias) : x], { approximate });
}

export function where(t: Tape, condition: Value, a: Value, b: Value): Value {
  return t.op('Where', [t.op('Cast', [condition], { to: DATA_TYPES.bool }), a, b]);
}

function comparison(op: 'Greater' | 'Equal', swapped: boolean, negated: boolean): Lowering {
  return {
    write({ t, inputs: [a, b = a] }) {
      const holds = swapped ? indicator(t, op, b, a) : indicator(t, op, a, b);
      return negated ? t.complement(holds) : holds;
    },
  };
}

function reduction(reduce: (t: Tape, x: Value, axes: number[]) => Value): Lowering {
  return {
    settings: [1],
    write(source) {
      const { t, x, node, dims } = source;
      const named = listed(source, 'axes', 1)?.map((axis) => (axis + rankOf(source)) % rankOf(source)) ?? [];
      const all = named.length === 0 && !integer(node, 'noop_with_empty_axes', 0);
      return t.reshape(reduce(t, x, all ? axesFrom(source, 0) : named), dims);
    },
  };
}

const sumOfSquares = (t: Tape, x: Value, axes: number[]): Value => t.reduce('Sum', t.mul(x, x), axes);

/** The operators that count as an activation function. */
export const ACTIVATIONS: Record<string, Lowering> = {
  Relu: { write: ({ t, x }) => t.op('Relu', [x]) },
  Clip: {
    write({ t, x, node, opset, inputs: [, low, high] }) {
      if (opset >= 11) return clip(t, x, low, high);
      return clip(t, x, t.scalar(real(node, 'min', -Infinity)), t.scalar(real(node, 'max', Infinity)));
    },
  },
  LeakyRelu: { write: ({ t, x, node }) => leaky(t, x, t.scalar(real(node, 'alpha', 0.01))) },
  PRelu: { write: ({ t, x, inputs }) => leaky(t, x, inputs[1]) },
  Elu: { write: ({ t, x, node }) => elu(t, x, real(node, 'alpha', 1)) },
  Celu: { write: ({ t, x, node }) => elu(t, x, real(node, 'alpha', 1), real(node, 'alpha', 1)) },
  Selu: {
    write: ({ t, x, node }) => t.scale(elu(t, x, real(node, 'alpha', 1.6732632)), real(node, 'gamma', 1.050701)),
  },
  HardSwish: { write: ({ t, x }) => t.mul(x, hardSigmoid(t, x, 1 / 6, 0.5)) },
  Mish: { write: ({ t, x }) => t.mul(x, t.op('Tanh', [t.op('Softplus', [x])])) },
  Swish: { write: (source) => swish(source, 1) },
  QuickGelu: { write: (source) => swish(source, 1.702) },
  Gelu: { write: (source) => gelu(source, text(source.node, 'approximate', 'none')) },
  BiasGelu: { write: (source) => gelu(source, 'none') },
  FastGelu: { write: (source) => gelu(source, 'tanh') },
};

export const ARITHMETIC: Record<string, Lowering> = {
  ...Object.fromEntries(UNARY.map((op): [string, Lowering] => [op, { write: ({ t, x }) => t.op(op, [x]) }])),
  ...Object.fromEntries(
    CHAINED.map((op): [string, Lowering] => [op, { write: ({ t, inputs }) => chain(t, op, inputs) }]),
  ),
  ...ACTIVATIONS,
  Sum: { write: ({ t, inputs }) => chain(t, 'Add', inputs) },
  Mean: { write: ({ t, inputs }) => t.scale(chain(t, 'Add', inputs), 1 / inputs.length) },
  Reciprocal: { write: ({ t, x }) => t.div(t.scalar(1), x) },
  Softsign: { write: ({ t, x }) => t.div(x, t.shift(t.op('Abs', [x]), 1)) },
  HardSigmoid: { write: ({ t, x, node }) => hardSigmoid(t, x, real(node, 'alpha', 0.2), real(node, 'beta', 0.5)) },

  Identity: { write: ({ x }) => x },
  Dropout: { settings: [1, 2], write: ({ x }) => x },
  Cast: { refuses: (node) => !isFloat(integer(node, 'to', 0)), write: ({ x }) => x },
  CastLike: { write: ({ x }) => x },

  Where: { write: ({ t, inputs: [condition, a, b] }) => where(t, condition, a, b) },
  Greater: comparison('Greater', false, false),
  Less: comparison('Greater', true, false),
  GreaterOrEqual: comparison('Greater', true, true),
  LessOrEqual: comparison('Greater', false, true),
  Equal: comparison('Equal', false, false),
  IsNaN: comparison('Equal', false, true),
  Not: { write: ({ t, x }) => t.complement(x) },
  And: { write: ({ t, inputs }) => chain(t, 'Min', inputs) },
  Or: { write: ({ t, inputs }) => chain(t, 'Max', inputs) },

  ReduceSum: reduction((t, x, axes) => t.reduce('Sum', x, axes)),
  ReduceMean: reduction((t, x, axes) => t.reduce('Mean', x, axes)),
  ReduceMax: reduction((t, x, axes) => t.reduce('Max', x, axes)),
  ReduceMin: reduction((t, x, axes) => t.neg(t.reduce('Max', t.neg(x), axes))),
  ReduceSumSquare: reduction(sumOfSquares),
  ReduceL2: reduction((t, x, axes) => t.op('Sqrt', [sumOfSquares(t, x, axes)])),
};
