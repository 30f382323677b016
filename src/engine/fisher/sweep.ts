// One backward sweep for many batches at once. All of them pass a block before any passes the block before it, so
// whatever a caller sums up for a block's layers can be finished and dropped before the next block begins.

import type { Monitor } from '../../base/monitor';
import { sum } from '../../base/sum';
import type { Tensors } from '../../base/tensor';
import { bytesOf } from '../../base/tensor';
import { SWEEP_BYTES } from '../../methods/fisher/collect';
import type { Loss, Network, Recorded, Signal, Weights } from '../../models/network';

export interface Sweep {
  readonly layers: readonly string[];
  /** The network's input, in parts that it can take at once. */
  readonly parts: readonly Tensors[];
  /** Asked once for each visit to a block, so it may keep what it reads. */
  weights(): Weights;
  lossOf(part: number): Loss | Promise<Loss>;
  /** For the states and activations that wait for the way back. */
  readonly keptBytes?: number;
}

export interface Arrival {
  readonly part: number;
  readonly signals: ReadonlyMap<string, Signal>;
}

export async function* sweepBackward(network: Network, sweep: Sweep, monitor: Monitor): AsyncIterable<Arrival> {
  const { parts, keptBytes = SWEEP_BYTES } = sweep;
  const backward = network.backward({ signals: sweep.layers });
  const blocks = network.blocks.length;
  const first = Math.max(0, backward.first);
  // A block takes about twice as long backward as forward. Running it forward again does not count.
  const total = parts.length * (blocks + 2 * (blocks - first + 1));
  let [done, reached] = [0, 0];
  const report = (work: number): void => {
    monitor.progress(done / total, 'Taking gradients');
    done += work;
  };

  async function forward<Result>(
    block: number,
    states: readonly Tensors[],
    run: (state: Tensors, weights: Weights) => Promise<Result>,
  ): Promise<Result[]> {
    const [weights, results]: [Weights, Result[]] = [sweep.weights(), []];
    for (const state of states) {
      report(Number(block >= reached));
      results.push(await run(state, weights));
    }
    reached = Math.max(reached, block + 1);
    return results;
  }

  async function advance(from: number, to: number, entering: readonly Tensors[]): Promise<readonly Tensors[]> {
    let states = entering;
    for (let block = from; block < to; block++) {
      states = await forward(block, states, async (state, weights) => {
        const output = await network.runBlock(block, state, weights, { taps: [], advance: true });
        return output.state as Tensors;
      });
    }
    return states;
  }

  /** Of each part's state, at the place that the way back has reached. */
  const gradients: Tensors[] = [];

  async function* turn(states: readonly Tensors[]): AsyncIterable<Arrival> {
    const weights = sweep.weights();
    for (const [part, state] of states.entries()) {
      report(2);
      const { gradient, signals } = await backward.output(state, weights, await sweep.lossOf(part));
      gradients[part] = gradient as Tensors;
      yield { part, signals };
    }
  }

  /** Where the states of all these blocks do not fit, the later half goes first and the earlier one runs again. */
  async function* descend(from: number, to: number, entering: readonly Tensors[]): AsyncIterable<Arrival> {
    let spareBytes = keptBytes - (to - from) * sum(entering, bytesOf);
    if (spareBytes < 0 && to - from > 1) {
      const middle = (from + to) >> 1;
      yield* descend(middle, to, await advance(from, middle, entering));
      return yield* descend(from, middle, entering);
    }
    const records: Recorded[][] = [];
    let states = entering;
    for (let block = from; block < to; block++) {
      const recorded = await forward(block, states, async (state, weights) => {
        const record = await backward.record(block, state, weights, Math.max(0, spareBytes));
        spareBytes -= record.keptBytes;
        return record;
      });
      records.push(recorded);
      states = recorded.map(({ state }) => state);
    }
    if (to === blocks) yield* turn(states);
    for (let recorded = records.pop(); recorded; recorded = records.pop()) {
      for (const part of parts.keys()) {
        report(2);
        const { gradient, signals } = await (recorded.shift() as Recorded).pullBack(gradients[part]);
        gradients[part] = gradient as Tensors;
        yield { part, signals };
      }
    }
  }

  const [weights, embedded]: [Weights, Tensors[]] = [sweep.weights(), []];
  for (const part of parts) embedded.push(await network.embed(part, weights));
  yield* descend(first, blocks, await advance(0, first, embedded));
}
