// The steps of forward.ts on the way back. Each takes the gradient of the step's output, and gives that of its input.
import { addon } from './addon';
import { multiplyInto } from './dense';
import { ACTIVATIONS, type Activation, type Attending, type Norm } from './forward';
import type { Matrix } from './matrix';
import { roughProductInto } from './rounded';

const kernels = addon<{
  normalizeBack(gradient: Matrix, x: Matrix, gain: Matrix, centred: boolean, epsilon: number, gainShift: number): void;
  activate(gradient: Matrix, factor: Matrix | undefined, kind: number, slopeAt: Matrix): void;
  attendBack(out: Matrix, q: Matrix, k: Matrix, v: Matrix, gradient: Matrix, attending: Attending): void;
}>;

export function linearBackInto(out: Matrix, gradient: Matrix, weight: Matrix, rough: boolean): Matrix {
  return (rough ? roughProductInto : multiplyInto)(out, gradient, weight);
}

/** The gradient of the weight itself, for the input x. */
export function weightGradientInto(out: Matrix, gradient: Matrix, x: Matrix, rough: boolean): Matrix {
  return (rough ? roughProductInto : multiplyInto)(out, gradient, x, { transposeA: true });
}

export function normalizeBackInPlace(gradient: Matrix, x: Matrix, { gain, bias, epsilon, gainShift }: Norm): Matrix {
  kernels().normalizeBack(gradient, x, gain, bias !== undefined, epsilon, gainShift);
  return gradient;
}

export function activateBackInPlace(gradient: Matrix, x: Matrix, activation: Activation, factor?: Matrix): Matrix {
  kernels().activate(gradient, factor, ACTIVATIONS.indexOf(activation), x);
  return gradient;
}

/** Each row of `out` holds the gradients of q, k and v side by side. */
export function attendBackInto(
  out: Matrix,
  gradient: Matrix,
  [q, k, v]: readonly Matrix[],
  attending: Attending,
): Matrix {
  kernels().attendBack(out, q, k, v, gradient, attending);
  return out;
}
