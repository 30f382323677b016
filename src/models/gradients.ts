// What the backward passes of all networks share.
import { InputError } from '../base/errors';
import { addScaledInPlace } from '../linalg/elementwise';
import { type Matrix, stackRows } from '../linalg/matrix';
import type { Gradients, Loss, Signal } from './network';

export function noGradient(name: string): InputError {
  return new InputError(`"${name}" has no gradient, since the model's output is not computed from it as a weight.`);
}

export function noSignal(name: string): InputError {
  return new InputError(`"${name}" is not the weight of a linear layer or a convolution, which this method needs.`);
}

export async function gradientOf(loss: Loss, output: Matrix, firstRow: number): Promise<Matrix> {
  const gradient = await loss(output, firstRow);
  if (gradient.rows === output.rows && gradient.cols === output.cols) return gradient;
  throw new Error(
    `A loss gave ${gradient.rows} × ${gradient.cols} values for ${output.rows} × ${output.cols} outputs.`,
  );
}

function stackSignals(parts: readonly Signal[]): Signal {
  return {
    inputs: parts[0].inputs.map((_, group) => stackRows(parts.map(({ inputs }) => inputs[group]))),
    outputGradient: stackRows(parts.map(({ outputGradient }) => outputGradient)),
  };
}

/** The gradients of a batch that goes through a stage in parts. It takes over the matrices that it is given. */
export class GradientSum implements Gradients {
  readonly weights = new Map<string, Matrix>();
  private readonly parts = new Map<string, Signal[]>();

  addWeight(name: string, part: Matrix): void {
    const earlier = this.weights.get(name);
    this.weights.set(name, earlier ? addScaledInPlace(earlier, part) : part);
  }

  addSignal(name: string, part: Signal): void {
    this.parts.set(name, [...(this.parts.get(name) ?? []), part]);
  }

  get signals(): Map<string, Signal> {
    return new Map([...this.parts].map(([name, parts]) => [name, stackSignals(parts)]));
  }
}
