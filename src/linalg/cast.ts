// CAST's sweeps (native/src/cast.rs). `scales` is [out, n], one for each of a row's n equal segments.
import type { AdamStep, Moments } from './adam';
import { addon } from './addon';
import { type Matrix, zerosLike } from './matrix';

const kernels = addon<{
  scaleSegments(scaled: Matrix, weight: Matrix, scales: Matrix): void;
  splitSegmentGradient(gradient: Matrix, ofScales: Matrix, weight: Matrix, scales: Matrix): void;
  adamSStep(
    weight: Matrix,
    gradient: Matrix,
    kept: Uint8Array,
    moments: Moments,
    step: AdamStep,
    alpha: number,
    decay: number,
  ): void;
}>;

export function scaleSegmentsInto(scaled: Matrix, weight: Matrix, scales: Matrix): Matrix {
  kernels().scaleSegments(scaled, weight, scales);
  return scaled;
}

/** Turns the gradient of the scaled weights into that of the weights, in place, and returns that of the scales. */
export function splitSegmentGradient(gradient: Matrix, weight: Matrix, scales: Matrix): Matrix {
  const ofScales = zerosLike(scales);
  kernels().splitSegmentGradient(gradient, ofScales, weight, scales);
  return ofScales;
}

/** Off the mask, the direction is (1 − alpha) · mean + alpha · decay · sign(w). The direction feeds `square`. */
export function adamSStep(
  weight: Matrix,
  gradient: Matrix,
  kept: Uint8Array,
  moments: Moments,
  step: AdamStep & { readonly alpha: number; readonly decay: number },
): void {
  kernels().adamSStep(weight, gradient, kept, moments, step, step.alpha, step.decay);
}
