// Adam (Kingma and Ba, 2015), native/src/adam.rs.
import { addon } from './addon';
import { type Matrix, zerosLike } from './matrix';

export interface Moments {
  readonly mean: Matrix;
  readonly square: Matrix;
}

export interface AdamConstants {
  readonly beta1: number;
  readonly beta2: number;
  readonly epsilon: number;
}

/** Subtracts rate · mean / (√square + epsilon). */
export interface AdamStep extends AdamConstants {
  readonly rate: number;
}

export const USUAL_ADAM: AdamConstants = { beta1: 0.9, beta2: 0.999, epsilon: 1e-8 };

const kernels = addon<{ adamStep(values: Matrix, gradient: Matrix, moments: Moments, step: AdamStep): void }>;

/** Step number `count`, from 1, with the bias corrections folded in. */
export function correctedStep(rate: number, count: number, { beta1, beta2, epsilon }: AdamConstants): AdamStep {
  const root = Math.sqrt(1 - beta2 ** count);
  return { rate: (rate * root) / (1 - beta1 ** count), epsilon: epsilon * root, beta1, beta2 };
}

export function adamStep(values: Matrix, gradient: Matrix, moments: Moments, step: AdamStep): void {
  kernels().adamStep(values, gradient, moments, step);
}

/** Moves `values` in place. */
export class Adam {
  private readonly moments: Moments;
  private steps = 0;

  constructor(
    private readonly values: Matrix,
    private readonly constants = USUAL_ADAM,
  ) {
    this.moments = { mean: zerosLike(values), square: zerosLike(values) };
  }

  step(gradient: Matrix, rate: number): void {
    adamStep(this.values, gradient, this.moments, correctedStep(rate, ++this.steps, this.constants));
  }
}
