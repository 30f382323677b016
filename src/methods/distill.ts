// Recovery training of any mask: the kept weights learn to give the dense model's output (Hinton et al., 2015).
import * as z from 'zod';
import type { Compressed } from './result';
import { defineModelMethod } from './training/method';
import { loopOptions, sampledWindowsOption, teacherShareOption } from './training/options';
import { recover, recoveryCost, recoveryOptions } from './training/recovery';

const { iterations, batchSize } = loopOptions(300);

export const distill = defineModelMethod({
  id: 'distill',
  title: 'Distillation',
  summary: "Trains the kept weights of a pruned model to give the dense model's output. The mask stays as it is.",
  kind: 'refine',
  patterns: [],
  settings: { pattern: null },
  options: z.object({
    iterations,
    batchSize,
    ...recoveryOptions,
    teacherShare: teacherShareOption(1),
    sampledWindows: sampledWindowsOption,
  }),
  accepts: ['mask', 'wrappers', 'lowRank'],
  requires: ['mask'],
  iterative: true,
  needs: () => 'weights',
  runs: () => 'gradients',
  start: () => ({ methods: ['alps'] }),
  produces: () => [],
  cost: (size, { options }) => recoveryCost(size, options),
  async run(job) {
    const starts = job.layers.map(({ previous }) => previous as Compressed);
    return { results: await recover(job, starts, job.options) };
  },
});
