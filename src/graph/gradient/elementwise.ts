// Operators that work on each entry alone, with broadcasting.
import { DATA_TYPES } from '../../formats/onnx/proto';
import type { Value } from '../graph';
import { broadcast, type Call, type Dims, type Operator, type Tape } from './tape';

const GELU_CUBIC = 0.044715;

function shape(t: Tape, { inputs }: Call): Dims {
  return broadcast(inputs.map((input) => t.dims(input)));
}

/** Works on what an Expand would repeat, and repeats the result if that is still needed. */
function beforeExpanding(t: Tape, call: Call): Value | undefined {
  const sources = call.inputs.map((input) => t.producer(input, 'Expand')?.inputs[0] ?? input);
  if (sources.every((source, index) => source === call.inputs[index])) return undefined;
  return t.expand(t.op(call.op, sources, call.attributes), shape(t, call));
}

/** `slope` gives dy/dx from the input and the output. */
function unary(slope: (t: Tape, x: Value, y: Value, call: Call) => Value): Operator {
  return { shape, gradient: (t, node, dy) => t.mul(dy, slope(t, node.inputs[0], node.output, node)) };
}

function arithmetic(gradient: Operator['gradient']): Operator {
  return { shape, simplify: beforeExpanding, gradient };
}

/** 1 where the comparison holds, and 0 elsewhere. */
export function indicator(t: Tape, op: 'Greater' | 'Equal', a: Value, b: Value): Value {
  return t.op('Cast', [t.op(op, [a, b])], { to: DATA_TYPES.float32 });
}

function positive(t: Tape, x: Value): Value {
  return indicator(t, 'Greater', x, t.scalar(0));
}

function geluSlope(t: Tape, x: Value, _: Value, { attributes }: Call): Value {
  const square = t.mul(x, x);
  if (attributes.approximate !== 'tanh') {
    const below = t.shift(t.scale(t.op('Erf', [t.scale(x, Math.SQRT1_2)]), 0.5), 0.5);
    const density = t.scale(t.op('Exp', [t.scale(square, -0.5)]), 1 / Math.sqrt(2 * Math.PI));
    return t.add(below, t.mul(x, density));
  }
  // The function is x · σ(u), with u = c · x · (1 + 0.044715 x²).
  const c = 2 * Math.sqrt(2 / Math.PI);
  const gate = t.op('Sigmoid', [t.mul(x, t.shift(t.scale(square, c * GELU_CUBIC), c))]);
  const inner = t.mul(x, t.shift(t.scale(square, 3 * c * GELU_CUBIC), c));
  return t.mul(gate, t.shift(t.mul(inner, t.complement(gate)), 1));
}

const power = arithmetic((t, { inputs: [x, exponent], output }, dy, index) => {
  if (index === 1) return t.mul(t.mul(dy, output), t.op('Log', [x]));
  const [known] = t.count(exponent) === 1 ? t.list(exponent) : [];
  const lower = known === undefined ? t.shift(exponent, -1) : t.scalar(known - 1);
  return t.mul(t.mul(dy, exponent), known === 2 ? x : t.op('Pow', [x, lower]));
});

/** At a tie the second input gets the gradient, so a clipped value that lies on its bound gets none. */
function extremum(largest: boolean): Operator {
  return arithmetic((t, { inputs: [a, b] }, dy, index) => {
    const first = largest ? indicator(t, 'Greater', a, b) : indicator(t, 'Greater', b, a);
    return t.mul(dy, index === 0 ? first : t.complement(first));
  });
}

export const ELEMENTWISE: Record<string, Operator> = {
  Identity: { shape, gradient: (_t, _node, dy) => dy },
  Neg: arithmetic((t, _, dy) => t.neg(dy)),
  Add: arithmetic((_t, _node, dy) => dy),
  Sub: arithmetic((t, { inputs }, dy, index) => (index === 0 ? dy : t.neg(t.sumTo(dy, t.dims(inputs[1]))))),
  Mul: arithmetic((t, { inputs }, dy, index) => t.mul(dy, inputs[1 - index])),
  Div: arithmetic((t, { inputs: [, b], output }, dy, index) =>
    index === 0 ? t.div(dy, b) : t.neg(t.sumTo(t.mul(t.div(dy, b), output), t.dims(b))),
  ),
  Pow: power,
  Max: extremum(true),
  Min: extremum(false),
  Sqrt: unary((t, _, y) => t.div(t.scalar(0.5), y)),
  Exp: unary((_t, _x, y) => y),
  Log: { shape, gradient: (t, { inputs }, dy) => t.div(dy, inputs[0]) },
  Sin: unary((t, x) => t.op('Cos', [x])),
  Cos: unary((t, x) => t.neg(t.op('Sin', [x]))),
  Erf: unary((t, x) => t.scale(t.op('Exp', [t.neg(t.mul(x, x))]), 2 / Math.sqrt(Math.PI))),
  Tanh: unary((t, _, y) => t.complement(t.mul(y, y))),
  Sigmoid: unary((t, _, y) => t.mul(y, t.complement(y))),
  Softplus: unary((t, x) => t.op('Sigmoid', [x])),
  Relu: unary((t, _, y) => positive(t, y)),
  Abs: unary((t, x) => t.sub(positive(t, x), positive(t, t.neg(x)))),
  Gelu: unary(geluSlope),
  Where: {
    shape,
    isFloat: () => true,
    gradient: (t, { inputs: [condition] }, dy, index) =>
      t.op('Where', index === 1 ? [condition, dy, t.scalar(0)] : [condition, t.scalar(0), dy]),
  },
  Greater: { shape, isFloat: () => false },
  Equal: { shape, isFloat: () => false },
  // Only to and from truth values and indices.
  Cast: { shape, isFloat: ({ attributes }) => attributes.to === DATA_TYPES.float32 },
};
