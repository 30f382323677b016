// Magnitude pruning (Han, Pool, Tran and Dally, 2015): remove the weights of smallest |W|.
import * as z from 'zod';
import { maskInPlace } from '../linalg/elementwise';
import { copyOf } from '../linalg/matrix';
import { defineMethod, HALF_SPARSE, patternOf } from './method';
import { maskFromScores } from './pattern';

export const magnitude = defineMethod({
  id: 'magnitude',
  title: 'Magnitude',
  summary: 'Removes the smallest weights. Needs no calibration.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE },
  options: z.object({
    ranking: z.enum(['matrix', 'row']).default('matrix').describe('Rank the whole matrix, or each row by itself.'),
  }),
  needs: () => 'weights',
  produces: () => ['mask'],
  cost: ({ rows, cols }) => ({ flops: 500 * rows * cols, bytes: 9 * rows * cols }),
  run(job) {
    const mask = maskFromScores(job.weight, patternOf(job), job.options.ranking);
    return { core: maskInPlace(copyOf(job.weight), mask.kept), mask };
  },
});
