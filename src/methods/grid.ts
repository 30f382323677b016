// Fitting a `Grid` to values, rounding to it, and reading it back.
import type { Monitor } from '../base/monitor';
import {
  type CodeRange,
  decodeInto,
  encodeValues,
  fitLevels,
  type Levels,
  levelsOf,
  type Rule,
} from '../linalg/levels';
import { type Matrix, type Shape, zeros } from '../linalg/matrix';
import type { Grid } from './result';

const LARGEST_HALF = 65504;

/** What the clipping search costs per weight, for `Method.cost`. */
export const CLIPPING_FLOPS = 6000;

export interface GridSpec {
  readonly bits: number;
  readonly tile: Shape;
  /**
   * asymmetric: min to max with a zero point. symmetric: ±largest magnitude over all codes, as GPTQ has it.
   * absmax: the same without the lowest code, as Q8_0, and ternary at 2 bits. signedMax: Q4_0. offset: Q4_1.
   */
  readonly fit: Rule['fit'];
  /** Shrinks the range by whichever of 0% to 79% gives the least Σ |q(w) − w|^2.4. */
  readonly clipping?: boolean;
}

/** A grid and the values that it stands for. */
export interface Quantized {
  readonly core: Matrix;
  readonly grid: Grid;
}

const allCodes = (bits: number): CodeRange => ({ lowest: 0, highest: 2 ** bits - 1 });

export function ruleOf({ bits, fit, clipping = false }: GridSpec): Rule {
  return { fit, codes: { ...allCodes(bits), lowest: fit === 'absmax' ? 1 : 0 }, clipping };
}

/** The grid of codes on levels that were fitted by `spec`. */
export function gridOf({ bits, tile, fit }: GridSpec, { table, groups }: Levels, codes: Uint8Array): Grid {
  const part = (offset: number): Float32Array => {
    const values = new Float32Array(table.data.length / 3);
    for (let i = 0; i < values.length; i++) values[i] = table.data[3 * i + offset];
    return values;
  };
  const scattered = groups.some((group, j) => group !== Math.floor(j / tile.cols));
  return {
    bits,
    codes,
    tile,
    scales: { rows: table.rows, cols: table.cols / 3, data: part(0) },
    ...(fit === 'asymmetric' && { zeroPoints: new Uint8Array(part(1)) }),
    ...(fit === 'offset' && { offsets: part(2) }),
    ...(scattered && { columnGroups: groups }),
  };
}

/** Fits the scales of each tile and rounds every value to its nearest level. */
export function quantize(values: Matrix, spec: GridSpec, monitor?: Monitor): Quantized {
  const rule = ruleOf(spec);
  const levels = fitLevels(values, spec.tile, rule, monitor);
  const codes = encodeValues(values, levels, rule.codes);
  return { core: decodeInto(zeros(values.rows, values.cols), codes, levels), grid: gridOf(spec, levels, codes) };
}

/** Rounds to given scales, which `roundScalesInPlace` can make float16 values. */
export function encodeOnGrid(values: Matrix, grid: Omit<Grid, 'codes'>, range = allCodes(grid.bits)): Grid {
  return { ...grid, codes: encodeValues(values, levelsOf(grid, values), range) };
}

export function decodeGrid(grid: Grid, shape: Shape): Matrix {
  return decodeInto(zeros(shape.rows, shape.cols), grid.codes, levelsOf(grid, shape));
}

export function warnOfOverflow({ scales, offsets }: Grid, monitor: Monitor): void {
  if ([scales.data, offsets].some((values) => values?.includes(LARGEST_HALF) || values?.includes(-LARGEST_HALF))) {
    monitor.warn('Some weights are too large for a grid with float16 scales, and were clipped.');
  }
}
