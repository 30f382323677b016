// OBQ of Optimal Brain Compression (Frantar and Alistarh, 2022): round the cheapest weight next, refitting the row.
import * as z from 'zod';
import { partOf } from '../base/monitor';
import { decodeInto, fitLevels } from '../linalg/levels';
import { zerosLike } from '../linalg/matrix';
import { dampingOptions } from './damping';
import { targetOptions } from './dense-target';
import { greedyCost, greedyPass, refuseWidth } from './exact-obs';
import { gridOf, ruleOf } from './grid';
import { defineMethod } from './method';
import { coreProblem, gridOptions, gridSpecOf, QUANTIZER, withQuantizedCore } from './quantizer';

export const obq = defineMethod({
  ...QUANTIZER,
  id: 'obq',
  title: 'OBQ',
  summary: 'Rounds one weight at a time and refits its row exactly. Slow on wide layers.',
  options: z.object({ ...gridOptions({ clipping: true }), ...dampingOptions(0), ...targetOptions }),
  needs: () => 'gram',
  refuse: (layer, request) => QUANTIZER.refuse(layer, request) ?? refuseWidth(layer),
  cost: greedyCost,
  run(job) {
    const { core, statistics } = coreProblem(job);
    const spec = gridSpecOf(job.layer, job);
    const rule = ruleOf(spec);
    const levels = fitLevels(core, spec.tile, rule, partOf(job.monitor, 0, 0));
    const codes = new Uint8Array(core.data.length);
    // The loop closes exact zeros before anything moves, which keeps an earlier mask.
    const grid = { codes, levels, range: rule.codes };
    const { losses } = greedyPass(core, statistics, job.options, { grid }, job.monitor);
    job.note(
      'dampedLoss',
      losses.data.reduce((sum, loss) => sum + loss, 0),
    );
    return withQuantizedCore(job, {
      core: decodeInto(zerosLike(core), codes, levels),
      grid: gridOf(spec, levels, codes),
    });
  },
});
