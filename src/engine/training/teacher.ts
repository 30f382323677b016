// The dense model's output, computed once for each sample as far as memory allows, and in bfloat16 where that is faster.

import type { Tensors } from '../../base/tensor';
import { bytesOf } from '../../base/tensor';
import { copyOf, type Matrix } from '../../linalg/matrix';
import type { Network, Weights } from '../../models/network';
import type { TrainingData } from './data';

export const TEACHER_BYTES = 512 * 2 ** 20;

/** The state that leaves the last block. `beforeBlock` may throw to cancel. */
export async function throughBlocks(
  network: Network,
  batch: Tensors,
  weights: Weights,
  beforeBlock: () => void,
  rough = false,
): Promise<Tensors> {
  let state = await network.embed(batch, weights);
  for (const block of network.blocks.keys()) {
    beforeBlock();
    const output = await network.runBlock(block, state, weights, { taps: [], advance: true, rough });
    state = output.state as Tensors;
    output.release?.();
  }
  return state;
}

/** It runs each sample alone, so that its output does not depend on the batch in which the sample first came. */
export class Teacher {
  private readonly outputs = new Map<number, Matrix[]>();
  /** Before the head, for outputs that are too large to keep, as with a large vocabulary. */
  private readonly states = new Map<number, Tensors>();

  constructor(
    private readonly network: Network,
    private readonly weights: Weights,
    private readonly data: Pick<TrainingData, 'samples' | 'denseState'>,
    private readonly bytesPerSample: number,
    private readonly beforeBlock: () => void,
  ) {}

  /** The samples' output, as consecutive slices of its rows. Never write to them. */
  async *slices(batch: readonly number[]): AsyncGenerator<Matrix, void> {
    for (const sample of batch) yield* this.outputs.get(sample) ?? this.compute(sample);
  }

  private async *compute(sample: number): AsyncGenerator<Matrix, void> {
    const { network, weights, data } = this;
    const given = data.denseState?.(sample);
    const state =
      given ??
      this.states.get(sample) ??
      (await throughBlocks(network, data.samples.batch(sample, sample + 1), weights, this.beforeBlock, true));
    if (!given && bytesOf(state) <= this.bytesPerSample) this.states.set(sample, state);
    const slices: Matrix[] = [];
    let bytes = 0;
    for await (const slice of network.output(state, weights, true)) {
      bytes += slice.data.byteLength;
      if (bytes <= this.bytesPerSample) slices.push(copyOf(slice));
      yield slice;
    }
    if (bytes > this.bytesPerSample) return;
    this.outputs.set(sample, slices);
    this.states.delete(sample);
  }
}
