// A job as it lies in Redis. It names files by keys alone, so it has no way to spell a path.
import * as z from 'zod';
import { type Chain, resolveChain } from '../../methods/chain';
import { BUILD } from './queue';
import { ENTRY_NAME, RUN_NAME } from './run-folder';

const count = z.int().positive();
const entry = z.string().regex(ENTRY_NAME);

const patternSchema = z.discriminatedUnion('kind', [
  z.strictObject({ kind: z.literal('unstructured'), sparsity: z.number().min(0).max(1) }),
  z
    .strictObject({ kind: z.literal('n:m'), keep: count, of: count })
    .refine(({ keep, of }) => keep <= of, 'N:M cannot keep more than M'),
]);

const linkSchema = z.strictObject({
  method: z.string(),
  pattern: patternSchema.optional(),
  bits: count.max(8).optional(),
  groupSize: count.optional(),
  rank: z.int().min(0).optional(),
  options: z.record(z.string(), z.unknown()),
  seed: z.int(),
});

export const jobSchema = z.strictObject({
  build: z.literal(BUILD, 'It is of another build of SparseLens'),
  run: z.string().regex(RUN_NAME),
  tensor: z.object({
    name: z.string(),
    dtype: z.string(),
    rows: count,
    cols: count,
    role: z.string(),
    headSize: count.optional(),
    kernelSize: count.optional(),
  }),
  chain: z.array(linkSchema).min(1),
  stopAfter: count.optional(),
  /** The entries that it reads. */
  weight: entry,
  statistics: entry.optional(),
  previous: entry.optional(),
  /** The entries that it writes; `summary` comes last, and marks the job as done. */
  result: entry.optional(),
  summary: entry,
});

export type Job = z.output<typeof jobSchema>;

export function linksOf(chain: Chain): Job['chain'] {
  // A method tells its default pattern from an equal one that the user gave, so the default is left to `chainFrom`.
  return chain.map(({ method, request: { pattern, ...request } }) => ({
    method: method.id,
    pattern: pattern === method.settings.pattern ? undefined : pattern,
    ...request,
  }));
}

/** Checks each link against its method's declaration, as a recipe's step is checked. */
export function chainFrom(links: Job['chain']): Chain {
  return links.flatMap(({ method, ...request }) => resolveChain({ methods: [method], ...request }));
}
