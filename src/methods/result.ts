import { countKept } from '../linalg/elementwise';
import type { Matrix, Shape } from '../linalg/matrix';

export { blockDiagonalTimes, denseOf } from '../linalg/factors';

export type MaskLayout =
  | { readonly kind: 'unstructured' }
  | { readonly kind: 'n:m'; readonly keep: number; readonly of: number }
  /** Aligned runs of `size` weights of a row go together. */
  | { readonly kind: 'block'; readonly size: number }
  /** Aligned runs of `size` whole columns go together: neurons, heads or channels. */
  | { readonly kind: 'structured'; readonly size: number };

export interface Mask {
  /** [out, in], 1 where a weight is kept. Held apart from the values, since a kept weight can be zero. */
  readonly kept: Uint8Array;
  readonly layout: MaskLayout;
}

/** value = scale · (code − zero point) + offset, with one of each per tile. Edge tiles may be smaller. */
export interface Grid {
  readonly bits: number;
  /** One per value, from 0 to 2^bits − 1. */
  readonly codes: Uint8Array;
  readonly tile: Shape;
  /** [tiles down, tiles across]. Every scale and offset is a float16 value. */
  readonly scales: Matrix;
  /** Laid out as `scales`. If absent, every zero point is 2^(bits − 1), or 0 where there are offsets. */
  readonly zeroPoints?: Uint8Array;
  readonly offsets?: Float32Array;
  /** The tile column of each column, where activation order has scattered the groups. */
  readonly columnGroups?: Int32Array;
}

export interface LowRank {
  /** [out, rank] */
  readonly left: Matrix;
  /** [rank, in] */
  readonly right: Matrix;
  readonly leftGrid?: Grid;
  readonly rightGrid?: Grid;
}

/** Block-diagonal matrices, each as its b × b blocks stacked into [size, b]. */
export interface Wrappers {
  readonly left: Matrix;
  readonly right: Matrix;
}

/** A compressed layer: Ŵ = wrappers.left · core · wrappers.right + lowRank.left · lowRank.right. */
export interface Compressed {
  /** [out, in]: exactly zero off the mask, and exactly on the grid elsewhere. */
  readonly core: Matrix;
  readonly mask?: Mask;
  readonly grid?: Grid;
  readonly wrappers?: Wrappers;
  readonly lowRank?: LowRank;
}

const PARTS = ['mask', 'grid', 'wrappers', 'lowRank'] as const;
export type Part = (typeof PARTS)[number];

export function partsOf(result: Compressed): Part[] {
  return PARTS.filter((part) => result[part] !== undefined);
}

export function keptCount({ core, mask }: Compressed): number {
  return mask ? countKept(mask.kept) : core.data.length;
}

/** The fraction of the core that the mask removes. */
export function sparsityOf(result: Compressed): number {
  return (result.core.data.length - keptCount(result)) / result.core.data.length;
}
