import { InputError } from '../base/errors';
import type { Monitor } from '../base/monitor';
import { jointCounts } from '../methods/joint-ranking';
import { type Pattern, shareOf } from '../methods/pattern';
import type { PlannedStep } from './plan';
import { readWeight } from './weights';
import type { Workspace } from './workspace';

/** Gives each layer its share of the smallest weights of all. With `magnitude`, that is global magnitude pruning. */
export async function byMagnitudes(
  { model }: Workspace,
  { layers }: PlannedStep,
  asked: Pattern,
  monitor: Monitor,
): Promise<Map<string, Pattern>> {
  if (asked.kind === 'n:m') throw new InputError('The global allocation shares out a sparsity, not an N:M pattern.');
  const sizes = layers.map(({ rows, cols }) => rows * cols);
  let reads = 0;
  const read = (layer: number): Float32Array => {
    monitor.progress(reads++ / (3 * layers.length), 'Ranking the weights');
    return readWeight(model, layers[layer].name).data;
  };
  const total = sizes.reduce((sum, size) => sum + size, 0);
  const counts = jointCounts(layers.length, read, shareOf(asked.sparsity, total));
  return new Map(layers.map(({ name }, at) => [name, { ...asked, sparsity: counts[at] / sizes[at] }]));
}
