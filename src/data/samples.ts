import type { Tensors } from '../base/tensor';

/** Calibration or evaluation input, ready to be fed to a network. */
export interface Samples {
  readonly count: number;
  /** Tokens per window; absent for images and arrays. */
  readonly length?: number;
  /** The class of each sample, where the data has classes. */
  readonly labels?: Int32Array;
  /** A hash of exactly what `batch` gives, for cache keys. */
  readonly fingerprint: string;
  readonly warnings: readonly string[];
  /** Samples `start` to `end` (exclusive), under the names of the network's inputs. */
  batch(start: number, end: number): Tensors;
}

/** How to read a data file. Whatever is left out is detected, or refused if it is ambiguous. */
export interface ReadOptions {
  /** The JSON field or the CSV or Parquet column that holds the text. */
  readonly field?: string;
  /** The text's encoding, such as "windows-1252". */
  readonly encoding?: string;
  readonly imageSize?: number;
  /** Per channel, of pixels scaled to 0..1. */
  readonly imageMean?: readonly number[];
  readonly imageStd?: readonly number[];
}

export interface SampleRequest extends ReadOptions {
  /** A file or a folder; the built-in text if absent. */
  readonly path?: string;
  /** Calibration spreads its samples over the data; evaluation takes the first ones. */
  readonly purpose: 'calibration' | 'evaluation';
  /** By default about 16,000 tokens or 512 images for calibration, and everything for evaluation. */
  readonly count?: number;
  /** By default 512, or the model's context if that is shorter. */
  readonly length?: number;
}
