// Every matrix that can be drawn, as a plane.
import { InputError } from '../../base/errors';
import { multiply } from '../../linalg/dense';
import { type Matrix, rowsOf, zeros } from '../../linalg/matrix';
import type { Compressed, Part } from '../../methods/result';
import type { Field, Score } from '../../protocol/views';
import type { LayerData } from './layer-data';
import { type Plane, planeOf, type ReadRows, signedPlane } from './plane';
import { changeOf, errorOf, SCORES } from './scores';

const PRUNED_CODE = -1;

function partOf<Name extends Part>(layer: LayerData, name: Name): NonNullable<Compressed[Name]> {
  const part = layer.result()[name];
  if (!part) throw new InputError(`The result for ${layer.ref.tensor} has no ${name}.`);
  return part;
}

function bytesAsRows(bytes: Uint8Array, cols: number): ReadRows {
  return (start, end) => ({
    rows: end - start,
    cols,
    data: new Float32Array(bytes.subarray(start * cols, end * cols)),
  });
}

function sizes(layer: LayerData, read: ReadRows): Plane {
  return { ...signedPlane(layer.tensor, read), marginal: 'mean' };
}

function means(layer: LayerData, read: ReadRows, weights?: ReadRows): Plane {
  return { ...sizes(layer, read), reduction: 'mean', weights };
}

function maskOf(layer: LayerData): ReadRows {
  return bytesAsRows(partOf(layer, 'mask').kept, layer.tensor.cols);
}

/** Applies `mark` to the pruned entries of the fresh bands that `read` returns. */
function wherePruned(layer: LayerData, read: ReadRows, mark: (value: number) => number): ReadRows {
  const kept = layer.ref.result ? layer.result().mask?.kept : undefined;
  if (!kept) return read;
  return (start, end) => {
    const band = read(start, end);
    const { data } = band;
    const offset = start * band.cols;
    for (let k = 0; k < data.length; k++) if (!kept[offset + k]) data[k] = mark(data[k]);
    return band;
  };
}

function scorePlane(score: Score): (layer: LayerData) => Plane {
  return (layer) =>
    sizes(
      layer,
      wherePruned(layer, SCORES[score](layer), (value) => -value),
    );
}

function codesPlane(layer: LayerData): Plane {
  const codes = bytesAsRows(partOf(layer, 'grid').codes, layer.tensor.cols);
  return means(
    layer,
    wherePruned(layer, codes, () => PRUNED_CODE),
    layer.result().mask && maskOf(layer),
  );
}

/** The block-diagonal matrix of stacked `blocks`, less the identity. */
function wrapperPlane(blocks: Matrix): Plane {
  const { rows: size, cols: side } = blocks;
  return signedPlane({ rows: size, cols: size }, (start, end) => {
    const band = zeros(end - start, size);
    for (let i = start; i < end; i++) {
      band.data.set(rowsOf(blocks, i, i + 1).data, (i - start) * size + i - (i % side));
      band.data[(i - start) * size + i] -= 1;
    }
    return band;
  });
}

function lowRankPlane(layer: LayerData): Plane {
  const { left, right } = partOf(layer, 'lowRank');
  return signedPlane(layer.tensor, (start, end) => multiply(rowsOf(left, start, end), right));
}

export const FIELDS: Record<Field, (layer: LayerData) => Plane> = {
  dense: (layer) => signedPlane(layer.tensor, layer.dense),
  compressed: (layer) => signedPlane(layer.tensor, layer.compressed),
  change: (layer) => signedPlane(layer.tensor, changeOf(layer)),
  error: (layer) => sizes(layer, errorOf(layer)),
  mask: (layer) => means(layer, maskOf(layer)),
  energyKept: (layer) => means(layer, maskOf(layer), layer.dense),
  nowag: scorePlane('nowag'),
  magnitude: scorePlane('magnitude'),
  wanda: scorePlane('wanda'),
  obs: scorePlane('obs'),
  learned: scorePlane('learned'),
  core: (layer) => planeOf(layer.result().core),
  codes: codesPlane,
  leftWrapper: (layer) => wrapperPlane(partOf(layer, 'wrappers').left),
  rightWrapper: (layer) => wrapperPlane(partOf(layer, 'wrappers').right),
  lowRank: lowRankPlane,
  leftFactor: (layer) => planeOf(partOf(layer, 'lowRank').left),
  rightFactor: (layer) => planeOf(partOf(layer, 'lowRank').right),
};
