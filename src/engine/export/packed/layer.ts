// A result as the parts of a packed layer.

import type { TensorEntry } from '../../../formats/output';
import { valueTypeOf } from '../../../formats/packed/layers';
import {
  type GridInfo,
  type LayerInfo,
  type MaskInfo,
  maskFields,
  partEntry,
  partsOfLayer,
} from '../../../formats/packed/manifest';
import { decodeMask, encodeMask, keptOnly } from '../../../formats/packed/masks';
import { encode } from '../../../formats/storage-types';
import { indexBits, packBits } from '../../../linalg/bits';
import type { Shape } from '../../../linalg/matrix';
import { type Compressed, type Grid, keptCount, type Mask } from '../../../methods/result';
import type { ModelTensor } from '../../../models/model';
import type { ExportJob } from '../layout';
import { encoded } from '../placement';

/** The smallest encoding, as `bitsPerWeight` counts it, of those that give the mask back. */
function maskInfo({ kept: flags, layout }: Mask, shape: Shape, kept: number): MaskInfo {
  const flat = (size: number): MaskInfo[] => [
    { encoding: 'bits', size, kept },
    { encoding: 'indices', size, kept },
  ];
  const candidates = flat(1);
  if (layout.kind === 'n:m') candidates.push({ encoding: 'groups', size: layout.of, kept });
  if (layout.kind === 'structured') candidates.push({ encoding: 'columns', size: layout.size, kept });
  if (layout.kind === 'block') candidates.push(...flat(layout.size));
  const bitsOf = (info: MaskInfo): number => maskFields(info, shape).reduce((count, width) => count * width);
  const holds = (info: MaskInfo): boolean => {
    if (info.size === 1 && info.encoding !== 'columns') return true;
    if (shape.cols % info.size !== 0 || !Number.isInteger(maskFields(info, shape)[0])) return false;
    return Buffer.compare(decodeMask(info, shape, encodeMask(info, shape, flags)), flags) === 0;
  };
  return candidates.sort((a, b) => bitsOf(a) - bitsOf(b)).find(holds) as MaskInfo;
}

function gridInfo(grid: Grid | undefined): GridInfo | undefined {
  if (!grid) return undefined;
  const { bits, tile, zeroPoints, offsets, columnGroups } = grid;
  return {
    bits,
    tile: { rows: tile.rows, cols: tile.cols },
    zeroPoints: !!zeroPoints,
    offsets: !!offsets,
    columnGroups: !!columnGroups,
  };
}

export function layerInfo({ rows, cols, transposed, order }: ModelTensor, result: Compressed): LayerInfo {
  const { mask, grid, wrappers, lowRank } = result;
  const stored = transposed ? { shape: [rows, cols], strides: [1, rows] } : order;
  return {
    rows,
    cols,
    order: stored && { shape: [...stored.shape], strides: [...stored.strides] },
    mask: mask && maskInfo(mask, { rows, cols }, keptCount(result)),
    grid: gridInfo(grid),
    wrappers: wrappers && { left: wrappers.left.cols, right: wrappers.right.cols },
    lowRank: lowRank?.left.cols
      ? { rank: lowRank.left.cols, leftGrid: gridInfo(lowRank.leftGrid), rightGrid: gridInfo(lowRank.rightGrid) }
      : undefined,
  };
}

/** The bytes of a part that `partsOfLayer` lists, so the result has what it takes. */
function partBytes(
  part: string,
  layer: LayerInfo,
  result: Compressed,
  floats: (values: Float32Array) => Uint8Array,
): Uint8Array {
  const { core, mask, wrappers, lowRank } = result as Required<Compressed>;
  if (part === 'mask') return encodeMask(layer.mask as MaskInfo, layer, mask.kept);
  const [, side, kind] = /^(?:(left|right)_)?(.*)$/.exec(part) as unknown as [
    string,
    'left' | 'right' | undefined,
    string,
  ];
  if (side && kind === 'wrapper') return floats(wrappers[side].data);
  const kept = side ? undefined : layer.mask?.kept;
  if (kind === 'values') {
    const { data } = side ? lowRank[side] : core;
    return floats(kept === undefined ? data : keptOnly(new Float32Array(kept), data, mask.kept));
  }
  const { bits, codes, scales, zeroPoints, offsets, columnGroups } = (
    side ? lowRank[`${side}Grid`] : result.grid
  ) as Required<Grid>;
  if (kind === 'codes')
    return packBits(kept === undefined ? codes : keptOnly(new Uint8Array(kept), codes, mask.kept), bits);
  if (kind === 'zero_points') return packBits(zeroPoints, bits);
  if (kind === 'column_groups') return packBits(columnGroups, indexBits(scales.cols));
  return encode('F16', kind === 'scales' ? scales.data : offsets);
}

export function layerEntries(job: ExportJob, name: string, dtype: string, layer: LayerInfo): TensorEntry[] {
  const valueType = valueTypeOf(dtype);
  return [...partsOfLayer(layer, valueType)].map(([part, info]) => ({
    ...info,
    name: partEntry(part, name),
    data: () => partBytes(part, layer, job.results.get(name), (values) => encoded(job, name, valueType, values)),
  }));
}
