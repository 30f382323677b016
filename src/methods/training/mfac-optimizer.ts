// M-FAC's dynamic algorithm (Frantar, Kurtic and Alistarh, 2021, section 4): gradient descent, preconditioned by the
// inverse of F = λ I + Gᵀ G / m for the last m gradients G.
//
// The paper's matrices D and B amount to a factorization of K = λ m I + G Gᵀ, so one Cholesky factor stands for both.
// For the gradient in slot k, F⁻¹ g = m Gᵀ K⁻¹ e_k, in which nothing cancels.
import * as z from 'zod';
import { InputError } from '../../base/errors';
import { choleskyInPlace, NotPositiveDefinite, solveRowsInPlace } from '../../linalg/dense';
import { addScaledInPlace, countKept } from '../../linalg/elementwise';
import { fisherKernels } from '../../linalg/fisher';
import { copyOf, type Matrix, type Matrix64, rowsOf, zeros, zeros64 } from '../../linalg/matrix';
import type { Optimizer } from './loop';

const WINDOW_BYTES = 1.9 * 2 ** 30;
const USUAL_WINDOW = 128;

/** The usual window, or as many gradients of that many free values as fit in about 2 GB. */
export function usualWindow(values: number): number {
  return Math.max(2, Math.min(USUAL_WINDOW, Math.floor(WINDOW_BYTES / (4 * values))));
}

export const mfacOptions = {
  window: z
    .number()
    .int()
    .min(1)
    .max(4096)
    .optional()
    .describe('Gradients that the mfac optimizer keeps. By default 128, or as many as fit in 2 GB.'),
  windowDamping: z
    .number()
    .positive()
    .default(1e-5)
    .describe("What the mfac optimizer adds to the Fisher matrix's diagonal."),
};

type MfacSettings = z.output<z.ZodObject<typeof mfacOptions>> & { readonly weightDecay?: number };

function sharesOf(products: Matrix64, slot: number, damping: number): Float64Array {
  const window = products.rows;
  const [kernel, unit] = [copyOf(products), zeros64(1, window)];
  for (let i = 0; i < window; i++) kernel.data[i * (window + 1)] += damping * window;
  unit.data[slot] = window;
  try {
    return solveRowsInPlace(unit, choleskyInPlace(kernel)).data;
  } catch (error) {
    if (!(error instanceof NotPositiveDefinite)) throw error;
    throw new InputError("M-FAC's damping was lost in rounding. Raise windowDamping, or lower the learning rate.");
  }
}

/** Of a parameter with a mask, only the kept values are stored and moved. */
export function mfacOptimizer(
  parameters: readonly Matrix[],
  { window: asked, windowDamping, weightDecay = 0 }: MfacSettings,
  masks: readonly (Uint8Array | undefined)[] = [],
): Optimizer {
  const { addRowProducts, combineRows, packKept, unpackKept } = fisherKernels();
  const widths = parameters.map(({ data }, at) => (masks[at] ? countKept(masks[at]) : data.length));
  const window = asked ?? usualWindow(widths.reduce((sum, width) => sum + width, 0));
  if (4 * window * Math.max(...widths) > WINDOW_BYTES) {
    throw new InputError(`A window of ${window} gradients needs 2 GB or more for one layer. Lower it.`);
  }
  // G, a ring buffer that starts as zeros, in one part for each parameter; and G Gᵀ.
  const stored = widths.map((width) => zeros(window, width));
  const products = zeros64(window, window);
  return {
    state: [...parameters, ...stored, products].map(({ data }) => data),
    step(gradients, { index, rate }) {
      const slot = index % window;
      const row = new Float64Array(window);
      for (const [at, gradient] of gradients.entries()) {
        if (weightDecay > 0) addScaledInPlace(gradient, parameters[at], weightDecay);
        const { data: newest } = rowsOf(stored[at], slot, slot + 1);
        if (masks[at]) packKept(newest, gradient.data, masks[at]);
        else newest.set(gradient.data);
        addRowProducts(row, stored[at], newest);
      }
      products.data.set(row, slot * window);
      for (const [i, product] of row.entries()) products.data[i * window + slot] = product;

      const shares = sharesOf(products, slot, windowDamping);
      for (const [at, direction] of gradients.entries()) {
        const packed = masks[at] ? new Float32Array(widths[at]) : direction.data;
        combineRows(packed, stored[at], shares);
        if (masks[at]) unpackKept(direction.data, packed, masks[at]);
        addScaledInPlace(parameters[at], direction, -rate);
      }
    },
  };
}
