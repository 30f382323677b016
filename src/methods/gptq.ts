// GPTQ (Frantar, Ashkboos, Hoefler and Alistarh, 2022): round column by column, and pass each error on.
import * as z from 'zod';
import { partOf } from '../base/monitor';
import { decodeInto, emptyLevels, fitLevels } from '../linalg/levels';
import { reordered } from '../linalg/sweep';
import { dampingOptions } from './damping';
import { targetOptions } from './dense-target';
import { CLIPPING_FLOPS, gridOf, ruleOf } from './grid';
import { defineMethod } from './method';
import { coreProblem, gridOptions, gridSpecOf, isGgufGrid, QUANTIZER, withQuantizedCore } from './quantizer';
import { factorShare, sweep, sweepCost, withoutColumns } from './sweep';
import { sweepFactor, widthFor } from './sweep-factor';

/** The place of each input in the sweep. */
function placesOf(order: Int32Array): Int32Array {
  const places = new Int32Array(order.length);
  for (const [place, input] of order.entries()) places[input] = place;
  return places;
}

export const gptq = defineMethod({
  ...QUANTIZER,
  id: 'gptq',
  title: 'GPTQ',
  summary: 'Rounds column by column, and corrects the remaining weights for each rounding error.',
  options: z.object({
    ...gridOptions({ clipping: false }),
    activationOrder: z.boolean().default(false).describe('Round the inputs with the largest activations first.'),
    staticGroups: z
      .boolean()
      .default(false)
      .describe('Fit all groups before the sweep, so that they stay consecutive columns under activation order.'),
    ...dampingOptions(0.01),
    ...targetOptions,
  }),
  needs: () => 'gram',
  cost(layer, { options }) {
    const { flops, bytes } = sweepCost(layer);
    const weights = layer.rows * layer.cols;
    return {
      flops: flops + (options.clipping ? CLIPPING_FLOPS * weights : 0),
      bytes: bytes + (options.activationOrder ? 6 * weights : 0),
    };
  },
  run(job) {
    const { options, monitor } = job;
    const { activationOrder } = options;
    const { core, statistics } = coreProblem(job);
    const spec = gridSpecOf(job.layer, job);
    const rule = ruleOf(spec);
    const grouped = spec.tile.cols < core.cols;
    const refit = grouped && !options.staticGroups && !(activationOrder && isGgufGrid(options)) ? spec.tile.cols : 0;

    const share = factorShare(core);
    const layout = { width: widthFor(refit || 1), activationOrder };
    const factor = sweepFactor(statistics, options, layout, partOf(monitor, 0, share));
    const { order } = factor;
    const places = order && placesOf(order);
    const target = withoutColumns(core, factor.deadInputs);

    // Groups that are fitted during the sweep are consecutive in its order; the others, in the layer's.
    const fitted = refit
      ? emptyLevels(core, spec.tile)
      : fitLevels(grouped ? target : core, spec.tile, rule, partOf(monitor, share, share));
    const groupsAt = (columns?: Int32Array): Int32Array => columns?.map((j) => fitted.groups[j]) ?? fitted.groups;
    const levels = { ...fitted, groups: groupsAt(refit ? places : undefined) };
    const groups = groupsAt(refit ? undefined : order);

    const rounding = { codes: new Uint8Array(core.data.length), levels: fitted.table, groups, rule, refit };
    const kept = job.previous?.mask?.kept;
    const pruning = kept && { kept: reordered(kept, order), group: 0, remove: 0 };
    const ordered = { ...target, data: reordered(target.data, order) };
    const swept = sweep(ordered, factor, { pruning, rounding }, partOf(monitor, share, 1));
    job.note('dampedLoss', swept.loss);
    const codes = reordered(rounding.codes, places);
    if (order) decodeInto(swept.core, codes, levels);
    return withQuantizedCore(job, { core: swept.core, grid: gridOf(spec, levels, codes) });
  },
});
