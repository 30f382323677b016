// ALPS (Meng, Behdin, Wang and Mazumder, 2024): ADMM chooses the mask and the weights together, and
// conjugate gradients polish them.
import * as z from 'zod';
import type { Monitor } from '../base/monitor';
import type { Matrix } from '../linalg/matrix';
import { ADMM_DEFAULTS, type AdmmSettings, admmFlops, admmPrune, type Pruned } from './admm';
import { type Damping, dampingOptions, withRisingDamping } from './damping';
import { targetOptions } from './dense-target';
import { defineMethod, HALF_SPARSE, patternOf } from './method';
import type { Pattern } from './pattern';
import type { Statistics } from './statistics';
import { scaledCopy, unitGram, unscaleInPlace } from './unit-gram';

/** ALPS on unscaled weights, for the methods that start from it too. */
export function alpsPrune(
  weight: Matrix,
  statistics: Statistics,
  pattern: Pattern,
  settings: AdmmSettings & Damping,
  monitor: Monitor,
): Pruned {
  return withRisingDamping(settings, monitor, (damping) => {
    const { gram, scales } = unitGram(statistics, damping);
    const { core, mask } = admmPrune(scaledCopy(weight, scales), gram, pattern, settings, monitor);
    return { core: unscaleInPlace(core, scales), mask };
  });
}

export const alps = defineMethod({
  id: 'alps',
  title: 'ALPS',
  summary: 'Chooses the mask and the kept weights together by ADMM. Slower than SparseGPT, with a lower error.',
  kind: 'prune',
  patterns: ['unstructured', 'n:m'],
  settings: { pattern: HALF_SPARSE },
  options: z.object({
    iterations: z.number().int().min(0).default(ADMM_DEFAULTS.iterations).describe('The most ADMM iterations.'),
    rho: z.number().min(1e-6).max(1e6).default(ADMM_DEFAULTS.rho).describe('The first ADMM penalty.'),
    refitSteps: z
      .number()
      .int()
      .min(0)
      .default(ADMM_DEFAULTS.refitSteps)
      .describe('Steps of conjugate gradients on the final mask. For an exact refit, follow with optima.'),
    ...dampingOptions(0.01),
    ...targetOptions,
  }),
  iterative: true,
  needs: () => 'gram',
  produces: () => ['mask'],
  cost: (layer, { options }) => ({
    flops: admmFlops(layer, options),
    bytes: 12 * layer.cols ** 2 + 36 * layer.rows * layer.cols,
  }),
  run: (job) => alpsPrune(job.weight, job.statistics, patternOf(job), job.options, job.monitor),
});
