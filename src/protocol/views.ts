// What the view worker can be asked. The extension passes these on from its webviews unread.
// Figures that may be NaN travel in typed arrays, since the rest of a message becomes JSON.
import type { PreviewRequests } from './plan';
import type { Handle } from './reports';

/** A tensor of a checkpoint, with its compressed result and its input's statistics where they exist. */
export interface LayerRef {
  model: string;
  tensor: string;
  result?: Handle;
  statistics?: Handle;
  /** What a method learned of each weight, for the field `learned`. */
  scores?: Handle;
  /** A second checkpoint, whose tensor stands for the result. */
  other?: string;
}

export type Score = 'nowag' | 'magnitude' | 'wanda' | 'obs' | 'learned';

/** A matrix that can be drawn; docs/inspector.md defines each. Given a result, a score is negative where pruned. */
export type Field =
  | 'dense'
  | 'compressed'
  | 'change'
  | 'error'
  | 'mask'
  | 'energyKept'
  | Score
  | 'core'
  | 'codes'
  | 'leftWrapper'
  | 'rightWrapper'
  | 'lowRank'
  | 'leftFactor'
  | 'rightFactor';

export interface FieldRef extends LayerRef {
  field: Field;
}

/** The side of a tile, in cells. */
export const TILE_SIZE = 256;

/** A cell stands for 2^rowLevel × 2^colLevel values. */
export interface Level {
  rowLevel: number;
  colLevel: number;
}

export interface Position {
  row: number;
  col: number;
}

export interface Tile {
  rows: number;
  cols: number;
  cells: Float32Array;
  /** Evenly spaced quantiles of the finite, non-zero |cells| of this level, from a sample; the last is the largest. */
  quantiles: Float32Array;
}

/** What one pass over a whole field finds. */
export interface Survey {
  rows: number;
  cols: number;
  marginal: 'rms' | 'mean';
  rowMarginal: Float32Array;
  colMarginal: Float32Array;
  /** The values of largest magnitude, at most one of a row, largest first. NaN comes before all. */
  peaks: Position[];
  peakValues: Float32Array;
  nonFinite: number;
}

export interface Histogram {
  /** Equal bins over [−limit, limit], without the exact zeros. */
  counts: number[];
  zeros: number;
}

/** The parts of a result that are not pictures. */
export interface Structure {
  /** For an N:M mask: M, and the number of groups that keep each choice of places, such as "1001". */
  groups?: { size: number; patterns: [string, number][] };
  /** For a structured mask: the columns in a unit, and which units are kept. */
  units?: { size: number; kept: boolean[] };
  /** `tile` shares a scale; it is absent where activation order has scattered the groups. */
  grid?: { bits: number; tile?: { rows: number; cols: number }; codeCounts: number[] };
  /** The sides of the wrappers' blocks. */
  wrappers?: { left: number; right: number };
  /** The singular values of the low-rank part, falling. */
  spectrum?: number[];
}

export interface ViewRequests extends PreviewRequests {
  survey: { params: { source: FieldRef }; result: Survey };
  /** `row` and `col` count tiles. */
  tile: { params: { source: FieldRef } & Level & Position; result: Tile };
  /** The value of each field at one position. */
  probe: { params: { sources: FieldRef[] } & Position; result: Float32Array };
  /** ‖x‖ over the calibration tokens, for each input. */
  inputNorms: { params: { layer: LayerRef }; result: Float32Array };
  histograms: { params: { layer: LayerRef }; result: { limit: number; dense: Histogram; compressed?: Histogram } };
  structure: { params: { layer: LayerRef }; result: Structure };
}
