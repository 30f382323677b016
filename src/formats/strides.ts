// Arrays whose values lie at `strides` from one another, counted in values, and their row-major copies.
import { countOf } from './storage-types';

export interface Strided {
  readonly shape: readonly number[];
  readonly strides: readonly number[];
}

type Values = Uint8Array | Uint16Array | Uint32Array | BigUint64Array | Float32Array;

export function rowMajorStrides(shape: readonly number[]): number[] {
  return shape.map((_, axis) => countOf(shape.slice(axis + 1)));
}

export function isRowMajor({ shape, strides }: Strided): boolean {
  return rowMajorStrides(shape).every((stride, axis) => shape[axis] === 1 || strides[axis] === stride);
}

/** How many values there are from the first to the last. */
export function spanOf({ shape, strides }: Strided): number {
  return shape.includes(0) ? 0 : shape.reduce((span, size, axis) => span + (size - 1) * strides[axis], 1);
}

/** Calls `visit` for each run along the last axis, with its start in row-major order and in the strided array. */
function forEachRun({ shape, strides }: Strided, visit: (flat: number, strided: number) => void): void {
  const [count, length] = [countOf(shape), shape.at(-1) ?? 1];
  for (let flat = 0; flat < count; flat += length) {
    let strided = 0;
    for (let axis = shape.length - 2, rest = flat / length; axis >= 0; axis--) {
      strided += (rest % shape[axis]) * strides[axis];
      rest = Math.floor(rest / shape[axis]);
    }
    visit(flat, strided);
  }
}

export function gather<T extends Values>(rowMajor: T, strided: T, layout: Strided): T {
  const [length, step] = [layout.shape.at(-1) ?? 1, layout.strides.at(-1) ?? 1];
  forEachRun(layout, (to, from) => {
    for (let index = 0; index < length; index++) rowMajor[to + index] = strided[from + index * step];
  });
  return rowMajor;
}

export function scatter<T extends Values>(strided: T, rowMajor: T, layout: Strided): T {
  const [length, step] = [layout.shape.at(-1) ?? 1, layout.strides.at(-1) ?? 1];
  forEachRun(layout, (from, to) => {
    for (let index = 0; index < length; index++) strided[to + index * step] = rowMajor[from + index];
  });
  return strided;
}
