// Sums along axes, and the operators that normalize by one.
import type { Node, Value } from '../graph';
import { indicator } from './elementwise';
import { type Call, type Dims, type Operator, sameDims, type Tape } from './tape';

const LAST = [-1];

function reduced(t: Tape, { inputs: [x, listed] }: Call): Dims {
  return t.list(listed).reduce((dims, axis) => dims.with(axis, 1), t.dims(x));
}

function unchanged(t: Tape, { inputs }: Call): Dims {
  return t.dims(inputs[0]);
}

/** x with mean 0 and variance 1 along `axes`, and the deviation that it was divided by. */
export function standardize(t: Tape, x: Value, axes: readonly number[], epsilon: number): [Value, Value] {
  const centred = t.sub(x, t.reduce('Mean', x, axes));
  const deviation = t.op('Sqrt', [t.shift(t.reduce('Mean', t.mul(centred, centred), axes), epsilon)]);
  return [t.div(centred, deviation), deviation];
}

function layerNormGradient(t: Tape, { inputs: [x, gain], attributes }: Node, dy: Value, index: number): Value {
  if (index === 2) return dy;
  const [unit, deviation] = standardize(t, x, LAST, (attributes.epsilon as { real: number }).real);
  if (index === 1) return t.mul(dy, unit);
  const scaled = t.mul(dy, gain);
  const along = t.mul(unit, t.reduce('Mean', t.mul(scaled, unit), LAST));
  return t.div(t.sub(t.sub(scaled, t.reduce('Mean', scaled, LAST)), along), deviation);
}

/**
 * y · (dy − Σ y · dy). In attention dy = dO Vᵀ, and the sum equals Σ O · dO with O = y V (Dao et al. 2022). It then
 * joins the product as one more column, which spares three passes over the scores.
 */
function softmaxGradient(t: Tape, { output: y }: Node, dy: Value): Value {
  const [dO, flipped] = t.producer(dy, 'MatMul')?.inputs ?? [];
  const V = flipped && t.swap(flipped);
  const O = V && t.find('MatMul', [y, V]);
  if (!O || !sameDims(t.dims(O), t.dims(dO))) return t.mul(y, t.sub(dy, t.reduce('Sum', t.mul(y, dy), LAST)));
  const widened = (a: Value, column: Value): Value => t.concat([a, column], t.dims(a).length - 1);
  const left = widened(dO, t.reduce('Sum', t.mul(O, dO), LAST));
  const right = widened(V, t.filled(t.dims(V).with(-1, 1), -1));
  return t.mul(y, t.op('MatMul', [left, t.swap(right)]));
}

export const REDUCTIONS: Record<string, Operator> = {
  ReduceSum: { shape: reduced, gradient: (t, { inputs: [x] }, dy) => t.expand(dy, t.dims(x)) },
  ReduceMean: {
    shape: reduced,
    gradient: (t, { inputs: [x] }, dy) => t.expand(t.scale(dy, t.count(dy) / t.count(x)), t.dims(x)),
  },
  ReduceMax: {
    shape: reduced,
    gradient(t, { inputs: [x, axes], output }, dy) {
      const largest = indicator(t, 'Equal', x, output);
      return t.mul(largest, t.div(dy, t.op('ReduceSum', [largest, axes])));
    },
  },
  // These two work on the last axis.
  Softmax: { shape: unchanged, gradient: softmaxGradient },
  LayerNormalization: { shape: unchanged, gradient: layerNormGradient },
};
