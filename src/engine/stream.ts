import { type Monitor, partOf } from '../base/monitor';
import type { Tensors } from '../base/tensor';
import type { Samples } from '../data/samples';
import type { Matrix } from '../linalg/matrix';
import type { Model } from '../models/model';
import type { Cache } from './cache';
import { States } from './states';
import { type Replacements, weightsOf } from './weights';

/** Samples `start` to `end` on their way through a network, one block at a time. */
export class Stream {
  /** The block that the states are about to enter; −1 before the embedding. */
  position = -1;
  /** One for each batch. */
  states: States;
  /** The same states with what has been computed of the next block. Drop it if a layer that has run there changes. */
  underway?: States;
  /** From this block on, the layers' products may be rounded to bfloat16. */
  roughFrom = Number.POSITIVE_INFINITY;

  constructor(
    private readonly model: Model,
    private readonly cache: Cache,
    private readonly samples: Samples,
    private readonly start = 0,
    private readonly end = samples.count,
  ) {
    this.states = new States(cache.folder);
  }

  /** A stream that goes on from here by itself. */
  fork(): Stream {
    const fork = new Stream(this.model, this.cache, this.samples, this.start, this.end);
    return Object.assign(fork, { position: this.position, states: this.states.copy() });
  }

  async advanceTo(block: number, results: Replacements, monitor: Monitor): Promise<void> {
    const network = this.model.network();
    if (this.position < 0 || this.position > block) {
      const weights = weightsOf(this.model, this.cache, results);
      const size = network.batchSize(this.samples.length);
      for (let first = this.start; first < this.end; first += size) {
        const state = await network.embed(this.samples.batch(first, Math.min(first + size, this.end)), weights);
        this.states.set((first - this.start) / size, state);
      }
      this.position = 0;
      this.underway = undefined;
    }
    for (const from = this.position; this.position < block; this.position++) {
      const weights = weightsOf(this.model, this.cache, results);
      const request = { taps: [], advance: true, rough: this.position >= this.roughFrom };
      for (const [index, state] of (this.underway ?? this.states).entries()) {
        monitor.progress((this.position - from + index / this.states.length) / (block - from));
        const output = await network.runBlock(this.position, state, weights, request);
        this.states.set(index, output.state as Tensors);
      }
      this.underway = undefined;
    }
  }

  /** Runs to the end, and gives the model's output as consecutive slices of its rows. */
  async *output(results: Replacements, monitor: Monitor): AsyncIterable<Matrix> {
    const network = this.model.network();
    const blocksShare = 0.8;
    await this.advanceTo(network.blocks.length, results, partOf(monitor, 0, blocksShare));
    const weights = weightsOf(this.model, this.cache, results);
    for (const [index, state] of this.states.entries()) {
      for await (const slice of network.output(state, weights)) {
        monitor.progress(blocksShare + ((1 - blocksShare) * index) / this.states.length);
        yield slice;
      }
    }
  }
}
