// Noise as a function of a key and an entry's index (native/src/masks/noise.rs).
import { addon } from './addon';
import { type Matrix, type Shape, zeros } from './matrix';

export interface Noise {
  readonly law: 'none' | 'gumbel' | 'logistic' | 'normal';
  /** 32 bits. The same key gives the same noise, on any number of threads. */
  readonly key: number;
}

export const NO_NOISE: Noise = { law: 'none', key: 0 };

const kernels = addon<{
  fillNoise(values: Matrix, noise: Noise, scale: number): void;
  favourKept(logits: Matrix, kept: Uint8Array, on: number, off: number): void;
}>;

export function noiseMatrix({ rows, cols }: Shape, noise: Noise, scale: number): Matrix {
  const values = zeros(rows, cols);
  kernels().fillNoise(values, noise, scale);
  return values;
}

/** Adds `on` to the logits of kept weights and `off` to the others. */
export function favourKeptInPlace(logits: Matrix, kept: Uint8Array, on: number, off = 0): Matrix {
  kernels().favourKept(logits, kept, on, off);
  return logits;
}
