// The calibration batches on their way through the blocks: each block's inputs, and the outputs that it should give.
import { range } from '../base/range';
import { dot, scaleInPlace, subtract } from '../linalg/elementwise';
import type { HyperPruneOptions } from './hyperprune-options';
import { batchAt } from './training/loop';
import type { ModelJob } from './training/method';
import type { BlockState, LayerWeights, Measured } from './training/model';
import { batchSizeOf } from './training/options';

/** Two masks of a block are compared on this many batches. */
export const COMPARED_BATCHES = 4;

type Job = ModelJob<HyperPruneOptions>;

/** No more batches are carried along than a block's steps will use. */
export function batchCount(samples: number, size: number, iterations: number): number {
  return Math.min(Math.floor(samples / size), iterations);
}

async function advanceAll(
  { model }: Job,
  states: readonly BlockState[],
  weights: LayerWeights | 'dense',
): Promise<BlockState[]> {
  const next: BlockState[] = [];
  for (const state of states) next.push(await model.advance(state, weights));
  return next;
}

export class BlockData {
  /** The mean square of the targets. */
  private readonly size: number;

  private constructor(
    private readonly job: Job,
    private readonly inputs: readonly BlockState[],
    private readonly targets: readonly BlockState[],
  ) {
    const meanSquares = targets.map((target) => job.model.activations(target)).map((y) => dot(y, y) / y.data.length);
    this.size = meanSquares.reduce((sum, meanSquare) => sum + meanSquare, 0) / targets.length || 1;
  }

  static async first(job: Job): Promise<BlockData> {
    const { model, options } = job;
    const size = batchSizeOf(options.batchSize, model.training.length, model.length);
    const inputs: BlockState[] = [];
    for (const index of range(batchCount(model.training.length, size, options.iterations))) {
      inputs.push(await model.enter(batchAt(model.training, size, index, job.seed)));
    }
    return new BlockData(job, inputs, await advanceAll(job, inputs, 'dense'));
  }

  /** The next block's, once this one has its `weights`. */
  async next(weights: LayerWeights): Promise<BlockData> {
    const { job, targets } = this;
    const { propagation } = job.options;
    const inputs = propagation === 'dense' ? targets : await advanceAll(job, this.inputs, weights);
    return new BlockData(job, inputs, await advanceAll(job, propagation === 'pruned' ? inputs : targets, 'dense'));
  }

  /** L_rec on a step's batch, relative to the targets' size. */
  async reconstruct(weights: LayerWeights, step: number): Promise<Measured> {
    const batch = step % this.inputs.length;
    const { loss, gradients } = await this.job.model.blockGradients(this.inputs[batch], weights, this.targets[batch]);
    return { loss: loss / this.size, gradients: gradients.map((gradient) => scaleInPlace(gradient, 1 / this.size)) };
  }

  /** The same without gradients, on the first batches. */
  async error(weights: LayerWeights): Promise<number> {
    const { model } = this.job;
    const outputs = await advanceAll(this.job, this.inputs.slice(0, COMPARED_BATCHES), weights);
    return outputs.reduce((sum, output, batch) => {
      const difference = subtract(model.activations(output), model.activations(this.targets[batch]));
      return sum + dot(difference, difference) / (difference.data.length * this.size * outputs.length);
    }, 0);
  }
}
