import { type Monitor, partOf } from '../../base/monitor';
import { aimingLink } from '../../methods/chain';
import type { Pass, PendingPass } from '../schedule';
import type { LayerTask } from '../solve';
import type { Workspace } from '../workspace';
import { statisticsOf, storeStatistics } from './cached';
import { outputGramsFor } from './output-grams';
import type { Input } from './source';

export type Gathered = Pick<LayerTask, 'statistics' | 'aims' | 'outputGrams'>;

async function statisticsFor(
  workspace: Workspace,
  { upstream, parts, keepsStatistics }: Pass,
  monitor: Monitor,
): Promise<Gathered[]> {
  const { source } = workspace;
  const inputs = parts.flatMap(({ input }): Input[] => (input ? [input] : []));
  if (inputs.length === 0) return [{}];
  const aiming = aimingLink(parts[0].jobs[0].chain);
  if (!aiming || !source.gatherAimed) {
    return (await statisticsOf(workspace, inputs, upstream, monitor, keepsStatistics)).map((statistics) => ({
      statistics,
    }));
  }
  const aimed = await source.gatherAimed(inputs, upstream, !aiming.method.ownDenseTarget, monitor);
  for (const [index, input] of inputs.entries())
    storeStatistics(workspace, input, upstream, aimed[index].statistics, keepsStatistics);
  return aimed;
}

/** What the layers of each part of the pass are solved from. */
export async function gatherFor(workspace: Workspace, pass: PendingPass, monitor: Monitor): Promise<Gathered[]> {
  const { writingFlops = 0, sweepFlops = 0, gatherFlops } = pass;
  const [written, share] = [writingFlops, writingFlops + sweepFlops].map((flops) => flops && flops / gatherFlops);
  await workspace.source.sampling?.write(partOf(monitor, 0, written));
  const outputGrams: Gathered['outputGrams'][] = [];
  for (const { jobs } of pass.parts)
    outputGrams.push(await outputGramsFor(workspace, jobs, partOf(monitor, written, share)));
  const gathered = await statisticsFor(workspace, pass, partOf(monitor, share, 1));
  return gathered.map((own, part) => ({ ...own, outputGrams: outputGrams[part] }));
}
