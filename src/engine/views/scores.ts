// Importance and error per weight. Each reader returns a fresh band.
import { columnSquares, dot, subtract } from '../../linalg/elementwise';
import { copyOf, type Matrix, rowsOf, zeros } from '../../linalg/matrix';
import { nowagImportance } from '../../methods/nowag';
import { obsDiagonal } from '../../methods/sparsegpt';
import { wandaScores } from '../../methods/wanda';
import type { Score } from '../../protocol/views';
import type { LayerData } from './layer-data';
import { bands, type ReadRows } from './plane';

/** Scores the rows of each group of a layer with that group's diagonal. Only a grouped convolution has several. */
function byGroup(
  layer: LayerData,
  read: ReadRows,
  diagonals: Float64Array[],
  score: (rows: Matrix, diagonal: Float64Array, group: number) => Matrix = wandaScores,
): ReadRows {
  if (diagonals.length === 1) return (start, end) => score(read(start, end), diagonals[0], 0);
  const height = layer.tensor.rows / diagonals.length;
  return (start, end) => {
    const band = zeros(end - start, layer.tensor.cols);
    for (let group = Math.floor(start / height); group * height < end; group++) {
      const [top, bottom] = [Math.max(start, group * height), Math.min(end, (group + 1) * height)];
      band.data.set(score(read(top, bottom), diagonals[group], group).data, (top - start) * band.cols);
    }
    return band;
  };
}

function squared(read: ReadRows, factor = 1): ReadRows {
  return (start, end) => {
    const band = read(start, end);
    const { data } = band;
    for (let k = 0; k < data.length; k++) data[k] = factor * data[k] * data[k];
    return band;
  };
}

const ones = ({ tensor }: LayerData): Float64Array[] => [new Float64Array(tensor.cols).fill(1)];

/** It normalises whole columns, so their norms take a pass of their own. */
function nowag(layer: LayerData): ReadRows {
  const diagonals = layer.inputSquares();
  const height = layer.tensor.rows / diagonals.length;
  const squares = layer.remember(['column squares', diagonals.length], () =>
    diagonals.map((_, group) => {
      const sums = new Float64Array(layer.tensor.cols);
      for (const band of bands(layer.tensor, 1, group * height, (group + 1) * height))
        columnSquares(layer.dense(...band), sums);
      return sums;
    }),
  );
  return byGroup(layer, layer.dense, diagonals, (rows, diagonal, group) =>
    nowagImportance(rows, diagonal, squares[group]),
  );
}

/** A negative value marks a pruned weight, so scores that can be negative, such as logits, start from their least. */
function learned(layer: LayerData): ReadRows {
  const whole = (): Matrix => {
    const scores = layer.scores();
    const { data } = scores;
    const least = data.reduce((low, score) => Math.min(low, score), 0);
    for (let k = 0; k < data.length; k++) data[k] -= least;
    return scores;
  };
  return (start, end) => copyOf(rowsOf(layer.hold(['learned', layer.ref.scores], whole), start, end));
}

export const SCORES: Record<Score, (layer: LayerData) => ReadRows> = {
  nowag,
  learned,
  magnitude: (layer) => byGroup(layer, layer.dense, ones(layer)),
  wanda: (layer) => byGroup(layer, layer.dense, layer.inputSquares()),
  obs: (layer) => squared(byGroup(layer, layer.dense, layer.perInput('obs', obsDiagonal))),
};

export function changeOf(layer: LayerData): ReadRows {
  return (start, end) => subtract(layer.compressed(start, end), layer.dense(start, end));
}

/** (Ŵ − W)² diag(H) / Σ W² diag(H): the layer's error if its inputs were uncorrelated. Without H, the weight error. */
export function errorOf(layer: LayerData): ReadRows {
  const diagonals = layer.ref.statistics ? layer.inputSquares() : ones(layer);
  const energy = layer.remember(['energy', layer.ref.statistics], () => {
    const read = byGroup(layer, layer.dense, diagonals);
    return [...bands(layer.tensor)].reduce((sum, [start, end]) => {
      const band = read(start, end);
      return sum + dot(band, band);
    }, 0);
  });
  return squared(byGroup(layer, changeOf(layer), diagonals), 1 / (energy || 1));
}
