// The four encodings of a mask, which in memory is one byte for each weight.

import { packBits, unpackBitsInto } from '../../linalg/bits';
import type { Shape } from '../../linalg/matrix';
import { type MaskInfo, maskFields } from './manifest';

/** Loses information unless the mask is as regular as the encoding takes it to be. */
export function encodeMask(mask: MaskInfo, shape: Shape, kept: Uint8Array): Uint8Array {
  const { encoding, size } = mask;
  const [count, width] = maskFields(mask, shape);
  const fields = new (width > 8 ? Int32Array : Uint8Array)(count);
  if (encoding === 'bits' || encoding === 'columns') {
    for (let unit = 0; unit < count; unit++) fields[unit] = kept[unit * size];
  } else {
    const step = encoding === 'groups' ? 1 : size;
    for (let index = 0, next = 0; index < kept.length; index += step) {
      if (kept[index]) fields[next++] = encoding === 'groups' ? index % size : index / size;
    }
  }
  return packBits(fields, width);
}

export function decodeMask(mask: MaskInfo, shape: Shape, bytes: Uint8Array): Uint8Array {
  const { encoding, size } = mask;
  const [count, width] = maskFields(mask, shape);
  const fields = unpackBitsInto(new (width > 8 ? Int32Array : Uint8Array)(count), bytes, width);
  if (encoding === 'bits' && size === 1) return fields as Uint8Array;
  const kept = new Uint8Array(shape.rows * shape.cols);
  const perGroup = (count * size) / kept.length;
  for (let index = 0; index < count; index++) {
    const field = fields[index];
    if (encoding === 'groups') kept[Math.floor(index / perGroup) * size + field] = 1;
    else if (encoding === 'indices') kept.fill(1, field * size, (field + 1) * size);
    else kept.fill(field, index * size, (index + 1) * size);
  }
  if (encoding === 'columns')
    for (let row = 1; row < shape.rows; row++) kept.copyWithin(row * shape.cols, 0, shape.cols);
  return kept;
}

/** The values that the mask keeps, in order. */
export function keptOnly<T extends Float32Array | Uint8Array>(into: T, all: T, kept: Uint8Array): T {
  for (let index = 0, next = 0; index < kept.length; index++) if (kept[index]) into[next++] = all[index];
  return into;
}

/** The inverse of `keptOnly`; other entries of `into` stay as they are. */
export function spread<T extends Float32Array | Uint8Array>(into: T, values: T, kept: Uint8Array): T {
  for (let index = 0, next = 0; index < kept.length; index++) if (kept[index]) into[index] = values[next++];
  return into;
}
