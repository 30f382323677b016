// What the engine tells its clients. Everything here is plain JSON.
import type { Step } from './recipe';

export interface TensorSummary {
  name: string;
  dtype: string;
  /** As stored. `rows` and `cols` give the matrix [out, in] that is drawn and compressed. */
  shape: number[];
  rows: number;
  cols: number;
  bytes: number;
  compressible: boolean;
  decodable: boolean;
  /** q, k, v, qkv, o, gate, up, gateUp, down, conv, linear, embedding, head or other. */
  role: string;
  block?: number;
  /** Rows per head for q, k and v; columns per head for o. */
  headSize?: number;
}

export interface ModelSummary {
  path: string;
  /** Every file that the tensors come from. */
  files: string[];
  format: string;
  architecture: string | null;
  /** Why the model cannot be calibrated or evaluated; absent if it can. */
  cannotRun?: string;
  /** What it is fed. Text has a built-in default; other data must be chosen. */
  input?: 'text' | 'tensors';
  task?: 'language' | 'classifier' | 'encoder';
  tensors: TensorSummary[];
  problems: string[];
}

export interface OptionInfo {
  type: 'number' | 'integer' | 'boolean' | 'string';
  description: string;
  default?: number | boolean | string;
  enum?: string[];
}

export interface MethodInfo {
  id: string;
  title: string;
  summary: string;
  kind: 'prune' | 'quantize' | 'refine';
  /** Whether it solves each layer by itself, or all of a step's layers together by running the model. */
  scope?: 'layer' | 'model';
  /** With its default options: weights, then norms or gram if it calibrates, then outputs or gradients of the model. */
  needs: string[];
  /** unstructured, n:m, block, structured. All but n:m are asked for by a sparsity. */
  patterns: string[];
  /** The step fields that it reads, each with its default or null. `pattern` stands for `sparsity` too. */
  settings: { pattern?: string | number | null; bits?: number | null; groupSize?: number | null; rank?: number | null };
  options: Record<string, OptionInfo>;
  /** The parts of an earlier result that it can build on, and those that it must have. */
  accepts: string[];
  requires: string[];
  iterative: boolean;
  /** True if it is no method itself, but chooses among the others. */
  chooses?: boolean;
}

/** Names something that the engine has stored. Clients only pass it back. */
export type Handle = string;

export interface LayerReport {
  name: string;
  /** The ids of all methods that made the result, joined by commas. */
  method: string;
  sparsity: number;
  error: number;
  /** `weight` if there was no Gram matrix, and `error` is the relative error of the weights themselves. */
  errorKind: 'output' | 'weight';
  bitsPerWeight: number;
  seconds: number;
  /** mask, grid, wrappers, lowRank. */
  parts: string[];
  /** For people: "2:4", "50%, 4 bits", "2:4, rank 16". */
  structure: string;
  notes: Record<string, number | string>;
}

export interface LayerState extends LayerReport {
  result: Handle;
  /** The statistics that `error` was measured with. */
  statistics?: Handle;
  /** [iteration, loss] of the last iterative method. */
  curve: [number, number][];
  /** The score of each weight, if the method learned one. */
  scores?: Handle;
}

/** A checkpoint with a recipe's steps applied. */
export interface ModelState {
  /** One for each compressed layer, in the checkpoint's order. */
  layers: LayerState[];
  warnings: string[];
  /** If the recipe has `auto`: all of its steps, with the chosen ones in that place. */
  steps?: Step[];
  /** Set if the last step was stopped early: what to record in it, so that it replays to the same result. */
  stopAfter?: number;
  /** Set if the last step trained, and ended worse than it began on held-out data: the warning that says so. */
  worse?: string;
}

export interface LayerStatistics {
  name: string;
  statistics: Handle;
}

export interface Sensitivity {
  name: string;
  sensitivity: number;
}

export interface SensitivityReport {
  /** What was measured: the layer's output error, its weight error, the change in the model's output, or its estimate. */
  measure: 'error' | 'weight error' | 'kl' | 'distance' | 'Fisher saliency';
  /** The setting that each layer was tried at, such as "wanda 50%". */
  setting: string;
  layers: Sensitivity[];
  /** The estimated time for the layers that are still missing. */
  secondsLeft: number;
  warnings: string[];
}

export type Quality =
  | { perplexity: number; tokens: number; length: number; windows: number }
  | { accuracy: number; samples: number }
  /** ‖output − dense output‖ / ‖dense output‖, for encoders and for data without labels. */
  | { distance: number; samples: number };

export interface Evaluation {
  dense: Quality;
  /** Absent if the recipe has no steps. */
  compressed?: Quality;
  warnings: string[];
}

export interface Estimate {
  seconds: number;
  /** Peak memory. */
  bytes: number;
  /** What the cache and the export will take. */
  diskBytes?: number;
  /** True if the time is a budget. What is chosen for it may take more memory and disk, within their limits. */
  budgeted?: boolean;
  layers: number;
  warnings: string[];
}

export interface ExportChoice {
  id: string;
  title: string;
  loadedBy: string;
  /** What the format loses or cannot hold, as a sentence. */
  caveat: string;
  output: 'file' | 'folder';
  /** With its dot; empty for a folder. */
  extension: string;
  /** Absent if refused. */
  bytes?: number;
  /** Why these results cannot be written in this format. */
  refusal?: string;
}

export interface TensorDiff {
  name: string;
  status: 'same' | 'changed' | 'reshaped' | 'added' | 'removed';
  /** How many values differ; all of them for a tensor that is reshaped, added or removed. */
  changed: number;
}
