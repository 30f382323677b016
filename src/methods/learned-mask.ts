// What SUSI, LEAP, MaskPro and HyperPrune share: they revise a starting mask over the frozen dense weights.
import * as z from 'zod';
import { InputError } from '../base/errors';
import { maskInPlace } from '../linalg/elementwise';
import { countDifferent } from '../linalg/masked';
import { copyOf, type Matrix } from '../linalg/matrix';
import type { Groups } from '../linalg/subsets';
import { type ChainSpec, patternOf, type Request } from './method';
import type { Pattern } from './pattern';
import type { Compressed, MaskLayout } from './result';
import type { ModelJob } from './training/method';

/** Below this share of changed weights, a run has in effect returned its start. LEAP's first draw alone moves 0.13%. */
const HARDLY_CHANGED = 0.002;

export const PRUNERS = ['magnitude', 'wanda', 'sparsegpt'] as const;

export function startOption<const Id extends string>(
  ids: readonly [Id, ...Id[]],
  usual: Id,
): z.ZodDefault<z.ZodEnum<Record<Id, Id>>> {
  return z
    .enum(ids)
    .default(usual as never)
    .describe('The pruner whose mask it starts from, where no earlier step has made one.') as never;
}

/** The declaration that the four have in common. */
export const LEARNED_MASK = {
  kind: 'prune',
  accepts: ['mask'],
  iterative: true,
  produces: () => ['mask'] as const,
  start: ({ options: { start } }: Request<{ start: string }>): ChainSpec | undefined =>
    start === 'none' ? undefined : { methods: [start] },
} as const;

/**
 * SUSI and LEAP take 2,000 steps at 1e-3. A shorter run lets a logit travel as far, up to the rate at which single
 * batches would decide the mask.
 */
export function shortRunRate(iterations: number): number {
  return Math.min(2 / iterations, 0.02);
}

export function groupsOf(request: Request<unknown>): Extract<Pattern, Groups> {
  const pattern = patternOf(request);
  if (pattern.kind !== 'n:m') throw new Error('The method was given no N:M pattern.');
  return pattern;
}

/** For `refuse`. */
export function nothingToChoose({ keep, of }: Groups): string | undefined {
  return keep === of ? `${keep}:${of} leaves it nothing to choose` : undefined;
}

/** Each layer's starting mask, if it has one. It must be of the job's own N:M pattern. */
export function startingGroups(job: ModelJob<unknown>, id: string): (Uint8Array | undefined)[] {
  const { keep, of } = groupsOf(job);
  return job.layers.map(({ previous }) => {
    const layout = previous?.mask?.layout;
    if (layout && !(layout.kind === 'n:m' && layout.keep === keep && layout.of === of)) {
      throw new InputError(
        `${id} can revise only a mask of its own pattern, ${keep}:${of}. An earlier step made another.`,
      );
    }
    return previous?.mask?.kept;
  });
}

export function maskedInto(masked: Matrix, weight: Matrix, kept: Uint8Array): Matrix {
  masked.data.set(weight.data);
  return maskInPlace(masked, kept);
}

/** Warns with `advice` if the masks have hardly moved. The engine warns if they have not moved at all. */
export function warnIfHardlyChanged(job: ModelJob<unknown>, masks: readonly Uint8Array[], advice: string): void {
  let [changed, compared] = [0, 0];
  for (const [at, { previous }] of job.layers.entries()) {
    if (!previous?.mask) continue;
    changed += countDifferent(masks[at], previous.mask.kept);
    compared += masks[at].length;
  }
  if (changed > 0 && changed < HARDLY_CHANGED * compared) {
    const share = `${((100 * changed) / compared).toPrecision(1)}%`;
    job.monitor.warn(`The learned mask differs from the starting mask in only ${share} of the weights. ${advice}`);
  }
}

/** The dense weights under the masks. Whatever the start did to the kept weights is dropped. */
export function frozenResults(job: ModelJob<unknown>, masks: readonly Uint8Array[], layout: MaskLayout): Compressed[] {
  return job.layers.map(({ weight }, at) => ({
    core: maskInPlace(copyOf(weight), masks[at]),
    mask: { kept: masks[at], layout },
  }));
}
