// Importance and error per weight, computed band by band as (|w| · row factor · column factor)^power.
import { silentMonitor } from '../../base/monitor';
import { cholesky, invertLower } from '../../linalg/dense';
import { columnSquares, scaleColumnsInPlace, scaleRowsInPlace, subtract } from '../../linalg/elementwise';
import { copyOf, type Matrix, rowsOf } from '../../linalg/matrix';
import { addMarginals } from '../../linalg/tiles';
import { dampedGram, withRisingDamping } from '../../methods/damping';
import type { Statistics } from '../../methods/statistics';
import type { Score } from '../../protocol/views';
import type { LayerData } from './layer-data';
import { bands, type ReadRows } from './plane';

const NOWAG_EPSILON = 1e-5;
const OBS_DAMPING = { damping: 0.01, dampingMode: 'mean' } as const;

/** Scales a band that starts at row `top` by the column factors of each row's group. */
function scaleByGroup(layer: LayerData, band: Matrix, top: number, factors: Float64Array[]): Matrix {
  const height = layer.tensor.rows / factors.length;
  for (let start = 0; start < band.rows; ) {
    const group = Math.floor((top + start) / height);
    const end = Math.min(band.rows, (group + 1) * height - top);
    scaleColumnsInPlace(rowsOf(band, start, end), factors[group]);
    start = end;
  }
  return band;
}

function raiseInPlace(band: Matrix, power: 1 | 2, factor = 1): Matrix {
  const { data } = band;
  if (power === 1) for (let k = 0; k < data.length; k++) data[k] = Math.abs(data[k]) * factor;
  else for (let k = 0; k < data.length; k++) data[k] *= data[k] * factor;
  return band;
}

function rowSquares(band: Matrix, colSums = new Float64Array(band.cols)): Float64Array {
  const sums = new Float64Array(band.rows);
  addMarginals(sums, colSums, band, true);
  return sums;
}

function inputNorms(layer: LayerData): Float64Array[] {
  return layer.inputSquares().map((squares) => squares.map(Math.sqrt));
}

/** 1 / √[H⁻¹]_jj, from H⁻¹ = L⁻ᵀ L⁻¹. */
function obsFactors(statistics: Statistics): Float64Array {
  const lower = withRisingDamping(OBS_DAMPING, silentMonitor, (damping) => cholesky(dampedGram(statistics, damping)));
  return columnSquares(invertLower(lower)).map((entry) => 1 / Math.sqrt(entry));
}

const inverseNorm = (squares: number): number => 1 / (Math.sqrt(squares) + NOWAG_EPSILON);

function nowag(layer: LayerData): ReadRows {
  const norms = inputNorms(layer);
  const columnFactors = layer.remember(['nowag columns'], () => {
    const squares = new Float64Array(layer.tensor.cols);
    for (const band of bands(layer.tensor)) rowSquares(layer.dense(...band), squares);
    return squares.map(inverseNorm);
  });
  return (start, end) => {
    const band = scaleColumnsInPlace(copyOf(layer.dense(start, end)), columnFactors);
    scaleRowsInPlace(band, rowSquares(band).map(inverseNorm));
    return raiseInPlace(scaleByGroup(layer, band, start, norms), 2);
  };
}

function scaled(layer: LayerData, factors: Float64Array[], power: 1 | 2): ReadRows {
  return (start, end) => raiseInPlace(scaleByGroup(layer, copyOf(layer.dense(start, end)), start, factors), power);
}

/** Each reader returns a fresh band. */
export const SCORES: Record<Score, (layer: LayerData) => ReadRows> = {
  nowag,
  magnitude: (layer) => (start, end) => raiseInPlace(copyOf(layer.dense(start, end)), 1),
  wanda: (layer) => scaled(layer, inputNorms(layer), 1),
  obs: (layer) => scaled(layer, layer.perInput('obs', obsFactors), 2),
};

export function changeOf(layer: LayerData): ReadRows {
  return (start, end) => subtract(layer.compressed(start, end), layer.dense(start, end));
}

/** (Ŵ − W)² diag(H) / Σ W² diag(H): the layer's error if its inputs were uncorrelated. Without H, the weight error. */
export function errorOf(layer: LayerData): ReadRows {
  const norms = layer.ref.statistics ? inputNorms(layer) : [new Float64Array(layer.tensor.cols).fill(1)];
  const total = layer.remember(['energy', layer.ref.statistics], () => {
    const squares = new Float64Array(layer.tensor.cols);
    for (const [start, end] of bands(layer.tensor)) {
      rowSquares(scaleByGroup(layer, copyOf(layer.dense(start, end)), start, norms), squares);
    }
    return squares.reduce((sum, square) => sum + square, 0);
  });
  const change = changeOf(layer);
  return (start, end) => raiseInPlace(scaleByGroup(layer, change(start, end), start, norms), 2, 1 / (total || 1));
}
