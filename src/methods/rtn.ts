// Round to nearest: the baseline of the GPTQ paper (Frantar, Ashkboos, Hoefler and Alistarh, 2022).
import * as z from 'zod';
import { CLIPPING_FLOPS, quantize } from './grid';
import { defineMethod } from './method';
import { gridOptions, gridSpecOf, QUANTIZER, withQuantizedCore } from './quantizer';

export const rtn = defineMethod({
  ...QUANTIZER,
  id: 'rtn',
  title: 'Round to nearest',
  summary: 'Rounds every weight to the nearest level of its grid. Needs no calibration.',
  options: z.object(gridOptions({ clipping: false })),
  needs: () => 'weights',
  cost: ({ rows, cols }, { options }) => ({
    flops: (options.clipping ? CLIPPING_FLOPS : 300) * rows * cols,
    bytes: 6 * rows * cols,
  }),
  run: (job) =>
    withQuantizedCore(job, quantize(job.previous?.core ?? job.weight, gridSpecOf(job.layer, job), job.monitor)),
});
