import type { Monitor } from '../base/monitor';
import { jointCounts } from '../methods/joint-ranking';
import { shareOf } from '../methods/pattern';
import type { ModelTensor } from '../models/model';
import type { Level } from '../protocol/recipe';
import { readWeight } from './weights';
import type { Workspace } from './workspace';

/** Gives each layer its share of the smallest weights of all. With `magnitude`, that is global magnitude pruning. */
export async function byMagnitudes(
  { model }: Workspace,
  layers: readonly ModelTensor[],
  sparsity: number,
  monitor: Monitor,
): Promise<Map<string, Level>> {
  const sizes = layers.map(({ rows, cols }) => rows * cols);
  let reads = 0;
  const read = (layer: number): Float32Array => {
    monitor.progress(reads++ / (3 * layers.length), 'Ranking the weights');
    return readWeight(model, layers[layer].name).data;
  };
  const total = sizes.reduce((sum, size) => sum + size, 0);
  const counts = jointCounts(layers.length, read, shareOf(sparsity, total));
  return new Map(layers.map(({ name }, at) => [name, { sparsity: counts[at] / sizes[at] }]));
}
