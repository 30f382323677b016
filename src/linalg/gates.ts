// One noisy sigmoid gate per weight, and one cut through the logits of many layers (native/src/masks/gates.rs).
import { addon } from './addon';
import type { Matrix } from './matrix';
import type { Noise } from './noise';

/** m = sigmoid((alpha · logit + noise) / tau) */
export interface Gates {
  readonly alpha: number;
  readonly tau: number;
  readonly noise: Noise;
  /** The model sees m > ½ in place of m; the gradient passes straight through. */
  readonly hard: boolean;
}

export interface GateSums {
  /** Σ m */
  readonly open: number;
  /** ‖W · m‖² */
  readonly squares: number;
}

/** What the penalties add to the gradient of a gate: push − pull · m W². */
export interface GateForces {
  readonly push: number;
  readonly pull: number;
}

const HALF_KEYS = 2 ** 16;
/** The key of the smallest positive float32. */
const POSITIVE = 2 ** 31 + 1;

const kernels = addon<{
  applyGates(gated: Matrix, weight: Matrix, logits: Matrix, gates: Gates): GateSums;
  gateGradient(gradient: Matrix, weight: Matrix, logits: Matrix, gates: Gates, push: number, pull: number): void;
  tallyKeys(counts: Float64Array, logits: Matrix, upper?: number): void;
  cutKeys(kept: Uint8Array, logits: Matrix, cut: number, ties: number): number;
}>;

/** gated = W · m */
export function applyGatesInto(gated: Matrix, weight: Matrix, logits: Matrix, gates: Gates): GateSums {
  return kernels().applyGates(gated, weight, logits, gates);
}

/** Turns the gradient of W · m into that of the logits. */
export function pullBackGates(
  gradient: Matrix,
  weight: Matrix,
  logits: Matrix,
  gates: Gates,
  { push, pull }: GateForces,
): Matrix {
  kernels().gateGradient(gradient, weight, logits, gates, push, pull);
  return gradient;
}

function cutAt(logits: readonly Matrix[], cut: number, ties: number): Uint8Array[] {
  let left = ties;
  return logits.map((layer) => {
    const kept = new Uint8Array(layer.data.length);
    left = kernels().cutKeys(kept, layer, cut, left);
    return kept;
  });
}

export function keepPositive(logits: readonly Matrix[]): Uint8Array[] {
  return cutAt(logits, POSITIVE, 0);
}

/** Masks without the `remove` smallest of all the logits together. Among equal ones the earlier is removed first. */
export function keepHighest(logits: readonly Matrix[], remove: number): Uint8Array[] {
  let left = remove;
  const halfKey = (upper?: number): number => {
    const counts = new Float64Array(HALF_KEYS);
    for (const layer of logits) kernels().tallyKeys(counts, layer, upper);
    let half = 0;
    while (half < HALF_KEYS - 1 && counts[half] < left) left -= counts[half++];
    return half;
  };
  const upper = halfKey();
  const cut = upper * HALF_KEYS + halfKey(upper);
  return cutAt(logits, cut, left);
}
