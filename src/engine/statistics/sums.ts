// Running sums over the tokens that reach one input.
import { InputError } from '../../base/errors';
import { addGramLower, mirrorLower, multiplyInto } from '../../linalg/dense';
import {
  addScaledInPlace,
  columnMagnitudes,
  countNonFinite,
  drainInto,
  rowDots,
  scaleRowsInPlace,
  subtract,
} from '../../linalg/elementwise';
import { copyOf, type Matrix, type Matrix64, rowsOf, zeros, zeros64 } from '../../linalg/matrix';
import { addRoughGramLower, roughProductInto } from '../../linalg/rounded';
import type { Aim } from '../../methods/dense-target';
import { Statistics } from '../../methods/statistics';

/** Float32 sums run over at most about this many tokens before they move to float64. */
export const CHUNK_TOKENS = 16_384;
const BAND_ROWS = 200;

export class GramSum {
  private readonly chunk: Matrix;
  /** In bands of rows, since as one array it would pass 2 GiB long before the Gram matrix does. */
  private total?: Matrix64[];
  private readonly magnitudes: Float64Array;
  private tokens = 0;
  private tokensInChunk = 0;

  constructor(
    private readonly layer: string,
    width: number,
    private readonly rough = false,
  ) {
    this.chunk = zeros(width, width);
    this.magnitudes = new Float64Array(width);
  }

  /** x: [tokens, in] */
  add(x: Matrix): void {
    if (this.tokensInChunk >= CHUNK_TOKENS) this.drain();
    (this.rough ? addRoughGramLower : addGramLower)(this.chunk, x);
    columnMagnitudes(x, this.magnitudes);
    this.tokens += x.rows;
    this.tokensInChunk += x.rows;
  }

  private drain(): Matrix64[] {
    const { rows, cols } = this.chunk;
    const bands = Array.from({ length: Math.ceil(rows / BAND_ROWS) }, (_, band) =>
      rowsOf(this.chunk, band * BAND_ROWS, Math.min(rows, (band + 1) * BAND_ROWS)),
    );
    this.total ??= bands.map((band) => zeros64(band.rows, cols));
    for (const [index, band] of bands.entries()) drainInto(this.total[index], band);
    this.tokensInChunk = 0;
    return this.total;
  }

  finish(samples: number): Statistics {
    const { cols, data } = this.chunk;
    for (const [index, band] of (this.total ? this.drain() : []).entries())
      data.set(band.data, index * BAND_ROWS * cols);
    const gram = mirrorLower(this.chunk);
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
  /** (X − X̃)ᵀ X̃. Summing Xᵀ X̃ itself would leave this small part of it to rounding. */
  private readonly gap: Matrix;
  private weighted?: { readonly gram: GramSum; readonly drift: Matrix };

  constructor(
    private readonly layer: string,
    private readonly width: number,
    private readonly rough = false,
  ) {
    this.gap = zeros(width, width);
  }

  add(dense: Observed, compressed: Observed): void {
    const addTo = (sum: Matrix, a: Matrix, b: Matrix): Matrix =>
      (this.rough ? roughProductInto : multiplyInto)(sum, a, b, { transposeA: true, accumulate: true });
    const gap = subtract(dense.input, compressed.input);
    if (!dense.residual || !compressed.residual) {
      addTo(this.gap, gap, compressed.input);
      return;
    }
    // The next norm divides by the stream's RMS, so that is how much a token's error counts.
    const { cols } = dense.residual;
    const tokenWeights = rowDots(dense.residual, dense.residual).map((squares) =>
      squares > 0 ? Math.sqrt(cols / squares) : 0,
    );
    const input = scaleRowsInPlace(copyOf(compressed.input), tokenWeights);
    this.weighted ??= { gram: new GramSum(this.layer, this.width, this.rough), drift: zeros(cols, this.width) };
    this.weighted.gram.add(input);
    addTo(this.gap, scaleRowsInPlace(gap, tokenWeights), input);
    addTo(this.weighted.drift, scaleRowsInPlace(subtract(dense.residual, compressed.residual), tokenWeights), input);
  }

  /** `plain` is the compressed model's unweighted statistics. */
  finish(plain: Statistics, samples: number): Aim {
    const statistics = this.weighted?.gram.finish(samples) ?? plain;
    return { statistics, cross: addScaledInPlace(this.gap, statistics.gram), drift: this.weighted?.drift };
  }
}
