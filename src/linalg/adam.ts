import { addon } from './addon';
import type { Matrix } from './matrix';

const kernels = addon<{
  adamStep(
    values: Matrix,
    mean: Float32Array,
    square: Float32Array,
    gradient: Matrix,
    rate: number,
    epsilon: number,
  ): void;
}>;

/** Adam (Kingma and Ba, 2015) with its usual constants, on `values` in place. */
export class Adam {
  private readonly mean: Float32Array;
  private readonly square: Float32Array;
  private steps = 0;

  constructor(private readonly values: Matrix) {
    this.mean = new Float32Array(values.data.length);
    this.square = new Float32Array(values.data.length);
  }

  step(gradient: Matrix, rate: number): void {
    this.steps++;
    const root = Math.sqrt(1 - 0.999 ** this.steps);
    const corrected = (rate * root) / (1 - 0.9 ** this.steps);
    kernels().adamStep(this.values, this.mean, this.square, gradient, corrected, 1e-8 * root);
  }
}
