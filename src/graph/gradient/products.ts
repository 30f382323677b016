// Matrix products. ONNX Runtime folds a Transpose of the last two axes into the MatMul that reads it.
import type { Node, Value } from '../graph';
import { broadcast, type Operator, type Tape } from './tape';

/** How much larger than the result a factor must be for `crossProduct` to transpose the result in its place. */
const FAR_LARGER = 4;
/** A Gemm transposes its left factor again for each this many columns of the result. One Transpose is then faster. */
const PANEL = 128;

function gemm(t: Tape, a: Value, b: Value, transA: boolean, transB: boolean): Value {
  if (transA && t.dims(b)[transB ? 0 : 1] > PANEL) return gemm(t, t.swap(a), b, false, transB);
  return t.op('Gemm', [a, b], { transA: Number(transA), transB: Number(transB) });
}

/** aᵀ b. Reading the left factor transposed is slow, which shows where it is large and `b` is narrow. */
function crossProduct(t: Tape, a: Value, b: Value): Value {
  const [[rows, wide], narrow] = [t.dims(a).slice(-2), t.dims(b).at(-1) as number];
  const flip = Math.min(rows, wide) >= FAR_LARGER * narrow;
  return flip ? t.swap(t.op('MatMul', [t.swap(b), a])) : t.op('MatMul', [t.swap(a), b]);
}

function matMulGradient(t: Tape, { inputs: [a, b] }: Node, dy: Value, index: number): Value {
  if (index === 0) return t.op('MatMul', [dy, t.swap(b)]);
  if (t.dims(b).length > 2) return crossProduct(t, a, dy);
  // One matrix served every sample, so their rows make one product.
  const [inner, cols] = t.dims(b);
  return gemm(t, t.reshape(a, [-1, inner]), t.reshape(dy, [-1, cols]), true, false);
}

function gemmGradient(t: Tape, { inputs: [a, b], attributes }: Node, dy: Value, index: number): Value {
  const [transA, transB] = [attributes.transA === 1, attributes.transB === 1];
  if (index === 0) return transA ? gemm(t, b, dy, transB, true) : gemm(t, dy, b, false, !transB);
  if (index === 1) return transB ? gemm(t, dy, a, true, transA) : gemm(t, a, dy, !transA, false);
  return dy;
}

export const PRODUCTS: Record<string, Operator> = {
  // Both factors have two axes or more.
  MatMul: {
    shape(t, { inputs }) {
      const [a, b] = inputs.map((input) => t.dims(input));
      return [...broadcast([a.slice(0, -2), b.slice(0, -2)]), a[a.length - 2], b[b.length - 1]];
    },
    gradient: matMulGradient,
  },
  // Without alpha and beta.
  Gemm: {
    shape: (t, { inputs: [a, b], attributes }) => [
      t.dims(a)[attributes.transA ? 1 : 0],
      t.dims(b)[attributes.transB ? 0 : 1],
    ],
    gradient: gemmGradient,
  },
};
