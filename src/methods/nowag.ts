// NoWag-P (Liu, Chakrabarti, Li, Wang, Zhao and Yang, 2025): rank the whole matrix after normalising it.
import * as z from 'zod';
import { columnSquares, maskInPlace, rowDots, scaleColumnsInPlace, scaleRowsInPlace } from '../linalg/elementwise';
import { copyOf, type Matrix } from '../linalg/matrix';
import { defineMethod, HALF_SPARSE, patternOf } from './method';
import { maskFromScores } from './pattern';

const EPSILON = 1e-5;

/** W = diag(rowNorms) · normalized · diag(columnNorms) */
export interface Normalization {
  readonly normalized: Matrix;
  readonly rowNorms: Float64Array;
  readonly columnNorms: Float64Array;
}

const normsOf = (squares: Float64Array): Float64Array => squares.map((sum) => Math.sqrt(sum) + EPSILON);
const reciprocals = (norms: Float64Array): Float64Array => norms.map((norm) => 1 / norm);

/**
 * Divides the columns by their norms, and then the rows of the result by theirs. With the `squares` of a whole layer's
 * columns, `weight` may be some of its rows.
 */
export function nowagNormalization(weight: Matrix, squares = columnSquares(weight)): Normalization {
  const columnNorms = normsOf(squares);
  const normalized = scaleColumnsInPlace(copyOf(weight), reciprocals(columnNorms));
  const rowNorms = normsOf(rowDots(normalized, normalized));
  return { normalized: scaleRowsInPlace(normalized, reciprocals(rowNorms)), rowNorms, columnNorms };
}

/** W̄_ij² · H_jj */
export function nowagImportance(weight: Matrix, diagonal: Float64Array, squares?: Float64Array): Matrix {
  const { normalized } = nowagNormalization(weight, squares);
  for (let i = 0; i < normalized.data.length; i++) normalized.data[i] *= normalized.data[i];
  return scaleColumnsInPlace(normalized, diagonal);
}

export const nowag = defineMethod({
  id: 'nowag',
  title: 'NoWag-P',
  summary: 'Like Wanda, but ranks the whole matrix after normalising its columns and rows.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE },
  options: z.object({}),
  needs: () => 'norms',
  produces: () => ['mask'],
  cost: ({ rows, cols }) => ({ flops: 900 * rows * cols, bytes: 9 * rows * cols }),
  run(job) {
    const mask = maskFromScores(nowagImportance(job.weight, job.statistics.diagonal), patternOf(job), 'matrix');
    return { core: maskInPlace(copyOf(job.weight), mask.kept), mask };
  },
});
