// Running sums over the tokens that reach one input.
import { InputError } from '../../base/errors';
import { addGramLower, mirrorLower, multiplyInto } from '../../linalg/dense';
import {
  columnMagnitudes,
  countNonFinite,
  drainInto,
  rowDots,
  scaleRowsInPlace,
  subtract,
} from '../../linalg/elementwise';
import { copyOf, type Matrix, type Matrix64, toFloat32, zeros, zeros64 } from '../../linalg/matrix';
import type { Aim } from '../../methods/dense-target';
import { Statistics } from '../../methods/statistics';

/** Float32 sums run over at most about this many tokens before they move to float64. */
export const CHUNK_TOKENS = 16_384;

export class GramSum {
  private readonly chunk: Matrix;
  private total?: Matrix64;
  private readonly magnitudes: Float64Array;
  private tokens = 0;
  private tokensInChunk = 0;

  constructor(
    private readonly layer: string,
    width: number,
  ) {
    this.chunk = zeros(width, width);
    this.magnitudes = new Float64Array(width);
  }

  /** x: [tokens, in] */
  add(x: Matrix): void {
    if (this.tokensInChunk >= CHUNK_TOKENS) this.drain();
    addGramLower(this.chunk, x);
    columnMagnitudes(x, this.magnitudes);
    this.tokens += x.rows;
    this.tokensInChunk += x.rows;
  }

  private drain(): Matrix64 {
    this.total ??= zeros64(this.chunk.rows, this.chunk.cols);
    drainInto(this.total, this.chunk);
    this.tokensInChunk = 0;
    return this.total;
  }

  finish(samples: number): Statistics {
    const gram = mirrorLower(this.total ? toFloat32(this.drain()) : this.chunk);
    if (countNonFinite(gram) > 0) throw new InputError(`The activations that reach ${this.layer} are NaN or overflow.`);
    return new Statistics({ gram, samples, tokens: this.tokens, magnitudes: this.magnitudes });
  }
}

/** One batch at one input: [tokens, in], and the residual stream [tokens, out] if the aim follows it. */
export interface Observed {
  readonly input: Matrix;
  readonly residual?: Matrix;
}

export class AimSum {
  private readonly cross: Matrix;
  private weighted?: { readonly gram: GramSum; readonly drift: Matrix };

  constructor(
    private readonly layer: string,
    private readonly width: number,
  ) {
    this.cross = zeros(width, width);
  }

  add(dense: Observed, compressed: Observed): void {
    const sum = { transposeA: true, accumulate: true };
    if (!dense.residual || !compressed.residual) {
      multiplyInto(this.cross, dense.input, compressed.input, sum);
      return;
    }
    // The next norm divides by the stream's RMS, so that is how much a token's error counts.
    const { cols } = dense.residual;
    const tokenWeights = rowDots(dense.residual, dense.residual).map((squares) =>
      squares > 0 ? Math.sqrt(cols / squares) : 0,
    );
    const input = scaleRowsInPlace(copyOf(compressed.input), tokenWeights);
    this.weighted ??= { gram: new GramSum(this.layer, this.width), drift: zeros(cols, this.width) };
    this.weighted.gram.add(input);
    multiplyInto(this.cross, scaleRowsInPlace(copyOf(dense.input), tokenWeights), input, sum);
    multiplyInto(
      this.weighted.drift,
      scaleRowsInPlace(subtract(dense.residual, compressed.residual), tokenWeights),
      input,
      sum,
    );
  }

  /** `plain` is the compressed model's unweighted statistics. */
  finish(plain: Statistics, samples: number): Aim {
    return { statistics: this.weighted?.gram.finish(samples) ?? plain, cross: this.cross, drift: this.weighted?.drift };
  }
}
