// Our own method, which `auto` builds on. ALPS's ADMM, on the error tr(G Δ H Δᵀ) of Δ = Ŵ − W. G is the Gram matrix of
// the gradients at the layer's output, so G ⊗ H is the Kronecker-factored Fisher matrix (Martens and Grosse, 2015),
// and a row can make up for what another loses.

import * as z from 'zod';
import type { Monitor } from '../base/monitor';
import { symmetricEigen } from '../linalg/dense';
import { addScaledInPlace, maskInPlace, scaleRowsInPlace } from '../linalg/elementwise';
import { admmPull, divideBySpectrumInPlace } from '../linalg/masked';
import { copyOf, type Matrix, zerosLike } from '../linalg/matrix';
import { isRounded, roughProductInto } from '../linalg/rounded';
import type { Pruned } from './admm';
import { dampedDiagonal } from './damping';
import { targetOptions } from './dense-target';
import { defineMethod, HALF_SPARSE, patternOf } from './method';
import { maskFromScores, type Pattern } from './pattern';
import { Statistics } from './statistics';
import { sampledWindowsOption } from './training/options';
import { scaledCopy, toUnitDiagonal, unscaleInPlace } from './unit-gram';

/** Both factors have a unit diagonal, so one schedule of the penalty suits every layer. */
const PENALTY = { first: 0.3, last: 2, refit: 1 };
const REFIT_STEPS = 3;

/** A damped Gram matrix as diag(scales) Vᵀ diag(values) V diag(scales), where the middle part has a unit diagonal. */
interface Spectrum {
  readonly scales: Float64Array;
  readonly values: Float32Array;
  /** V; absent for the identity. */
  readonly vectors?: Matrix;
}

function spectrumOf(statistics: Statistics, damping: number): Required<Spectrum> {
  return statistics.shared(`spectrum ${damping}`, () => {
    const { gram, scales } = toUnitDiagonal(
      statistics,
      dampedDiagonal(statistics, { damping, dampingMode: 'diagonal' }),
    );
    const { values, vectors } = symmetricEigen(gram);
    return { scales, values: values.map((value) => Math.max(value, 0)), vectors };
  });
}

/** Replaces `pull` by the X with G X A + ρ X = pull. */
function solveInPlace(pull: Matrix, spare: Matrix, outputs: Spectrum, inputs: Required<Spectrum>, rho: number): void {
  const divide = (a: Matrix): Matrix => divideBySpectrumInPlace(a, outputs.values, inputs.values, rho);
  roughProductInto(spare, pull, inputs.vectors, { transposeB: true });
  if (outputs.vectors) {
    divide(roughProductInto(pull, outputs.vectors, spare));
    roughProductInto(spare, outputs.vectors, pull, { transposeA: true });
  } else divide(spare);
  roughProductInto(pull, spare, inputs.vectors);
}

/** As in `Admm`, z holds the sparse iterate on the mask and the scaled dual off it. */
function search(
  dense: Matrix,
  [outputs, inputs]: readonly [Spectrum, Required<Spectrum>],
  pattern: Pattern,
  iterations: number,
  monitor: Monitor,
): Pruned {
  const [z, move, spare] = [copyOf(dense), zerosLike(dense), zerosLike(dense)];
  let mask = maskFromScores(z, pattern, 'matrix');
  let lastRho = 0;
  for (let t = 0; t < iterations + REFIT_STEPS; t++) {
    monitor.progress(t / (iterations + REFIT_STEPS));
    const searching = t < iterations;
    const rho = searching ? PENALTY.first * (PENALTY.last / PENALTY.first) ** (t / (iterations - 1)) : PENALTY.refit;
    admmPull(move, z, dense, mask.kept, rho, lastRho);
    solveInPlace(move, spare, outputs, inputs, rho);
    addScaledInPlace(z, move);
    if (searching) mask = maskFromScores(z, pattern, 'matrix');
    lastRho = rho;
  }
  return { core: maskInPlace(z, mask.kept), mask };
}

export const kronecker = defineMethod({
  id: 'kronecker',
  title: 'Kronecker ADMM',
  summary: "Weighs a layer's error by its effect on the model's output, so that rows make up for one another.",
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE },
  options: z.object({
    iterations: z.number().int().min(2).default(14).describe('ADMM iterations.'),
    damping: z.number().min(0).default(0.1).describe("Share of each entry of H's diagonal that is added to it."),
    outputSamples: z
      .number()
      .int()
      .min(0)
      .optional()
      .describe('Samples run backward to weigh the outputs: by default 4,096 tokens or 128 images. With 0, none.'),
    outputDamping: z.number().min(0).default(0.3).describe("The same share for the outputs' Gram matrix."),
    sampledCalibration: sampledWindowsOption.describe(
      'Windows of text that the dense model writes, to calibrate on beside the calibration data.',
    ),
    ...targetOptions,
  }),
  needs: () => 'gram',
  produces: () => ['mask'],
  cost({ rows, cols }, { options }) {
    const products =
      4 * (cols + (rows > cols || options.outputSamples === 0 ? 0 : rows)) * (isRounded(rows, cols) ? 0.55 : 1);
    return {
      flops: (options.iterations + REFIT_STEPS) * rows * cols * (products + 100) + 20 * cols ** 3,
      bytes: 16 * cols ** 2 + 20 * rows * cols,
    };
  },
  run(job) {
    const { weight, outputGram, options } = job;
    const inputs = spectrumOf(job.statistics, options.damping);
    const outputs: Spectrum = outputGram
      ? spectrumOf(new Statistics({ gram: outputGram }), options.outputDamping)
      : { scales: new Float64Array(weight.rows).fill(1), values: new Float32Array(weight.rows).fill(1) };
    const scaled = scaleRowsInPlace(scaledCopy(weight, inputs.scales), outputs.scales);
    const { core, mask } = search(scaled, [outputs, inputs], patternOf(job), options.iterations, job.monitor);
    const unscales = outputs.scales.map((scale) => 1 / scale);
    return { core: scaleRowsInPlace(unscaleInPlace(core, inputs.scales), unscales), mask };
  },
});
