// Draws of N out of M without replacement (native/src/masks/subsets.rs and policy.rs).
import { addon } from './addon';
import type { Matrix } from './matrix';
import { NO_NOISE, type Noise } from './noise';

export interface Groups {
  readonly keep: number;
  readonly of: number;
}

/** The keys of a draw are scale · logits + noise. With Gumbel noise, the N largest follow softmax(scale · logits). */
export interface Draw {
  readonly groups: Groups;
  readonly scale: number;
  readonly noise: Noise;
}

/** The score of a set takes 2^N terms. */
export const MOST_SCORED = 8;

const kernels = addon<{
  drawSubsets(kept: Uint8Array, logits: Matrix, draw: Draw): void;
  relaxSubsets(values: Matrix, weight: Matrix, logits: Matrix, draw: Draw, tau: number, backward: boolean): void;
  addScores(logits: Matrix, kept: Uint8Array, groups: Groups, rate: number): void;
}>;

/** Keeps the N largest keys of each group. Among equal keys the lower index is removed first. */
export function drawSubsets(
  logits: Matrix,
  draw: Draw,
  kept: Uint8Array = new Uint8Array(logits.data.length),
): Uint8Array {
  kernels().drawSubsets(kept, logits, draw);
  return kept;
}

export function likeliestSubsets(logits: Matrix, groups: Groups): Uint8Array {
  return drawSubsets(logits, { groups, scale: 1, noise: NO_NOISE });
}

/** masked = W · m, where m sums N softmaxes at temperature τ, each of which lowers the keys by what it took. */
export function relaxSubsetsInto(masked: Matrix, weight: Matrix, logits: Matrix, draw: Draw, tau: number): Matrix {
  kernels().relaxSubsets(masked, weight, logits, draw, tau, false);
  return masked;
}

/** Turns the gradient of that W · m into the gradient of the logits. */
export function pullBackSubsets(gradient: Matrix, weight: Matrix, logits: Matrix, draw: Draw, tau: number): Matrix {
  kernels().relaxSubsets(gradient, weight, logits, draw, tau, true);
  return gradient;
}

/** logits += rate · ∇ log P(kept), where P sums over all orders in which each group's set could be drawn. */
export function addScoresInPlace(logits: Matrix, kept: Uint8Array, groups: Groups, rate: number): Matrix {
  kernels().addScores(logits, kept, groups, rate);
  return logits;
}
