import { InputError } from '../../base/errors';
import { columnMagnitudes } from '../../linalg/elementwise';
import { copyOf, type Matrix, stackRows } from '../../linalg/matrix';
import { Statistics } from '../../methods/statistics';

/** Takes the place of a GramSum where the tokens are so few that they are smaller than their Gram matrix. */
export class KeptInputs {
  private readonly batches: Matrix[] = [];

  constructor(private readonly layer: string) {}

  /** x: [tokens, in] */
  add(x: Matrix): void {
    this.batches.push(copyOf(x));
  }

  finish(samples: number): Statistics {
    const inputs = stackRows(this.batches);
    const statistics = new Statistics({ inputs, samples, tokens: inputs.rows, magnitudes: columnMagnitudes(inputs) });
    if (statistics.diagonal.every(Number.isFinite)) return statistics;
    throw new InputError(`The activations that reach ${this.layer} are NaN or overflow.`);
  }
}
