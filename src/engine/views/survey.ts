// The one pass over a whole plane: its marginals, its peaks, and an overview that serves the coarse levels.
import { countNonFinite } from '../../linalg/elementwise';
import { type Matrix, type Shape, zeros } from '../../linalg/matrix';
import { addMarginals, reduceExtreme } from '../../linalg/tiles';
import type { Position, Survey } from '../../protocol/views';
import { bands, cellRows, cellsFor, type Plane } from './plane';

const OVERVIEW_SIDE = 1024;
const PEAKS = 20;

export interface Surveyed {
  readonly survey: Survey;
  /** The largest finite magnitude. */
  readonly largest: number;
  /** The extreme of each `block`. Means of means would be wrong at the edges, so only extremes are served from it. */
  readonly overview: Matrix;
  readonly block: Shape;
}

const stepFor = (length: number): number => 2 ** Math.max(0, Math.ceil(Math.log2(length / OVERVIEW_SIDE)));

const rank = (value: number): number => (Number.isFinite(value) ? Math.abs(value) : Number.MAX_VALUE);

function peaksOf(plane: Plane, rowPeaks: Float32Array): Position[] {
  return [...rowPeaks.keys()]
    .filter((row) => rowPeaks[row] !== 0)
    .sort((a, b) => rank(rowPeaks[b]) - rank(rowPeaks[a]))
    .slice(0, PEAKS)
    .map((row) => {
      const { data } = plane.read(row, row + 1);
      return { row, col: data.reduce((best, value, col) => (rank(value) > rank(data[best]) ? col : best), 0) };
    });
}

function largestFinite(values: Float32Array): number {
  return values.reduce((most, value) => (Number.isFinite(value) ? Math.max(most, Math.abs(value)) : most), 0);
}

export function surveyOf(plane: Plane): Surveyed {
  const { rows, cols, marginal } = plane;
  const block = { rows: stepFor(rows), cols: stepFor(cols) };
  const overview = cellsFor(plane, block);
  const wholeRow = { rows: 1, cols };
  const rowPeaks = zeros(rows, 1);
  const [rowSums, colSums] = [new Float64Array(rows), new Float64Array(cols)];
  let [nonFinite, largest] = [0, 0];
  for (const [start, end] of bands(plane, block.rows)) {
    const band = plane.read(start, end);
    const peaks = cellRows(rowPeaks, wholeRow, start, end);
    reduceExtreme(cellRows(overview, block, start, end), band, block);
    reduceExtreme(peaks, band, wholeRow);
    addMarginals(rowSums.subarray(start, end), colSums, band, marginal === 'rms');
    const finite = peaks.data.every(Number.isFinite);
    if (!finite) nonFinite += countNonFinite(band);
    largest = Math.max(largest, largestFinite(finite ? peaks.data : band.data));
  }
  const average = (sums: Float64Array, count: number): Float32Array =>
    new Float32Array(sums.map((sum) => (marginal === 'rms' ? Math.sqrt(sum / count) : sum / count)));
  const peaks = plane.reduction === 'extreme' ? peaksOf(plane, rowPeaks.data) : [];
  const survey = {
    rows,
    cols,
    marginal,
    rowMarginal: average(rowSums, cols),
    colMarginal: average(colSums, rows),
    peaks,
    peakValues: Float32Array.from(peaks, ({ row, col }) => plane.read(row, row + 1).data[col]),
    nonFinite,
  };
  return { survey, largest, overview, block };
}
