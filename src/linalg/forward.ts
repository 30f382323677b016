// The steps of a transformer's block (native/src/linear_panels.rs, activations.rs, attention.rs and past.rs).
import { addon } from './addon';
import { type Matrix, zeros } from './matrix';
import { isRounded } from './rounded';

const kernels = addon<{
  linear(y: Matrix, x: Matrix, weight: Matrix, accumulate: boolean, rough: boolean): void;
  normalize(out: Matrix, x: Matrix, gain: Matrix, bias: Matrix | undefined, epsilon: number, gainShift: number): void;
  activate(x: Matrix, factor: Matrix | undefined, kind: number): void;
  rotateHeads(x: Matrix, cos: Matrix, sin: Matrix, headSize: number, interleaved: boolean): void;
  attend(out: Matrix, q: Matrix, k: Matrix, v: Matrix, attending: Attending): void;
  attendToPast(out: Matrix, q: Matrix, k: Matrix, v: Matrix, past: Past, position: number, attending: Attending): void;
}>;

/** The kernel packs only the weight, so rounding pays with fewer tokens than in other products. */
const LEAST_ROUNDED_TOKENS = 64;

/** y = x Wᵀ + bias. If `rough`, the factors are rounded to bfloat16 where that is faster. */
export function linearInto(y: Matrix, [x, weight, bias]: readonly Matrix[], rough = false): Matrix {
  const accumulate = bias !== undefined;
  if (accumulate) for (let row = 0; row < y.rows; row++) y.data.set(bias.data, row * y.cols);
  kernels().linear(y, x, weight, accumulate, rough && x.rows >= LEAST_ROUNDED_TOKENS && isRounded(x.cols, weight.rows));
  return y;
}

/** In the kernel's order. */
export const ACTIVATIONS = ['relu', 'silu', 'gelu', 'geluTanh', 'geluSigmoid'] as const;

export type Activation = (typeof ACTIVATIONS)[number];

export interface Norm {
  readonly gain: Matrix;
  /** With it the norm is a layer norm, and without it an RMS norm. */
  readonly bias?: Matrix;
  readonly epsilon: number;
  /** Added to each gain. */
  readonly gainShift: number;
}

/** Normalizes each run of as many values as the gain has. */
export function normalizeInto(out: Matrix, x: Matrix, { gain, bias, epsilon, gainShift }: Norm): Matrix {
  kernels().normalize(out, x, gain, bias, epsilon, gainShift);
  return out;
}

/** x = activation(x) · factor. */
export function activateInPlace(x: Matrix, activation: Activation, factor?: Matrix): Matrix {
  kernels().activate(x, factor, ACTIVATIONS.indexOf(activation));
  return x;
}

/** Each is [length, pairs]. */
export interface Angles {
  readonly cos: Matrix;
  readonly sin: Matrix;
}

/** Turns pairs of each head's first dimensions: neighbours if `interleaved`, else as many apart as there are pairs. */
export function rotateInPlace(x: Matrix, { cos, sin }: Angles, headSize: number, interleaved: boolean): Matrix {
  kernels().rotateHeads(x, cos, sin, headSize, interleaved);
  return x;
}

export interface Attending {
  readonly headSize: number;
  /** The tokens of each window. */
  readonly length: number;
  /** How many tokens one sees, the last being itself. Without it, each sees its whole window. */
  readonly sight?: number;
  readonly scale: number;
}

/** softmax(scale · q kᵀ) v for each head and window. k and v may have fewer heads than q. */
export function attendInto(out: Matrix, [q, k, v]: readonly Matrix[], attending: Attending): Matrix {
  kernels().attend(out, q, k, v, attending);
  return out;
}

/** The past is laid out in pages of this many tokens. */
const PAST_PAGE = 64;

/** The keys and values of the tokens so far, in the kernel's own order. */
export interface Past {
  readonly keys: Matrix;
  readonly values: Matrix;
}

export function emptyPast(windows: number, keyHeads: number, { length, headSize }: Attending): Past {
  const empty = (): Matrix => zeros(windows * keyHeads, Math.ceil(length / PAST_PAGE) * PAST_PAGE * headSize);
  return { keys: empty(), values: empty() };
}

/** As `attendInto`, for the token at `position` of each window. It joins the past, which must hold those before it. */
export function attendToPastInto(
  out: Matrix,
  [q, k, v]: readonly Matrix[],
  past: Past,
  position: number,
  attending: Attending,
): Matrix {
  kernels().attendToPast(out, q, k, v, past, position, attending);
  return out;
}
