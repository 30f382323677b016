// A small network's elementwise steps, and its choice among whole N:M patterns (native/src/masks/patterns.rs).
// Matrices are [features, groups].
import { addon } from './addon';
import { type Matrix, zerosLike } from './matrix';
import type { Noise } from './noise';
import type { Groups } from './subsets';

/** [patterns, M], 1 where a weight is kept. */
export interface Patterns {
  readonly rows: number;
  readonly cols: number;
  readonly data: Uint8Array;
}

/** What a prior mask adds to a pattern's logit: `exact` if it is the same, and `each` for every weight that both keep. */
interface Favour {
  readonly exact: number;
  readonly each: number;
}

const kernels = addon<{
  spreadGroups(features: Matrix, values: Float32Array, scale: number): void;
  addBiases(values: Matrix, biases: Matrix, floor: number): void;
  undoRelu(gradient: Matrix, output: Matrix): void;
  multiplyEntries(values: Matrix, factors: Matrix): void;
  favourPatterns(logits: Matrix, patterns: Patterns, prior: Uint8Array, exact: number, each: number): void;
  bestPatterns(kept: Uint8Array, logits: Matrix, patterns: Patterns): void;
  softenPatterns(shares: Matrix, logits: Matrix, noise: Noise, tau: number): void;
  undoSoftening(gradient: Matrix, shares: Matrix, tau: number): void;
}>;

/** For 2:4 they are 1100, 1010, 1001, 0110, 0101, 0011. */
export function allPatterns({ keep, of }: Groups): Patterns {
  const list = (ones: number, places: number): number[][] => {
    if (ones === 0 || ones === places) return [Array(places).fill(Math.sign(ones))];
    return [1, 0].flatMap((first) => list(ones - first, places - 1).map((rest) => [first, ...rest]));
  };
  const patterns = list(keep, of);
  return { rows: patterns.length, cols: of, data: Uint8Array.from(patterns.flat()) };
}

/** Writes `scale` times the [groups, M] `values` to the [M, groups] `features`. */
export function spreadGroupsInto(features: Matrix, values: Float32Array, scale: number): void {
  kernels().spreadGroups(features, values, scale);
}

/** Adds one bias to each row, and then takes the ReLU if `rectify`. */
export function addBiasesInPlace(values: Matrix, biases: Matrix, rectify: boolean): Matrix {
  kernels().addBiases(values, biases, rectify ? 0 : -Infinity);
  return values;
}

export function pullBackRelu(gradient: Matrix, output: Matrix): Matrix {
  kernels().undoRelu(gradient, output);
  return gradient;
}

export function multiplyEntriesInPlace(values: Matrix, factors: Matrix): Matrix {
  kernels().multiplyEntries(values, factors);
  return values;
}

export function favourPatternsInPlace(logits: Matrix, patterns: Patterns, prior: Uint8Array, favour: Favour): Matrix {
  kernels().favourPatterns(logits, patterns, prior, favour.exact, favour.each);
  return logits;
}

/** Gives each group the pattern of its largest logit. */
export function bestPatternsInto(kept: Uint8Array, logits: Matrix, patterns: Patterns): Uint8Array {
  kernels().bestPatterns(kept, logits, patterns);
  return kept;
}

/** softmax((logits + noise) / τ) over the patterns of each group. */
export function softenPatterns(logits: Matrix, noise: Noise, tau: number): Matrix {
  const shares = zerosLike(logits);
  kernels().softenPatterns(shares, logits, noise, tau);
  return shares;
}

/** Turns the gradient of those shares into that of the logits. */
export function pullBackSoftening(gradient: Matrix, shares: Matrix, tau: number): Matrix {
  kernels().undoSoftening(gradient, shares, tau);
  return gradient;
}
