import { entryOf } from '../../../base/memoized';
import type { Tensor, Tensors } from '../../../base/tensor';
import { gradientOf, noGradient, noSignal } from '../../gradients';
import type { Backward, Loss, Network, PulledBack, Recorded, Wanted, Weights } from '../../network';
import { outputRows, runCount } from '../state';
import { pathTo, reachedFrom } from './path';
import { type Plan, Stage } from './stage';
import { type Host, shapeKey, Trace } from './trace';

/** How many shapes of a batch keep their traces. */
const MOST_SHAPES = 4;

/** The backward pass of a user's graph. The graph itself runs forward, and its paths on tapes run backward. */
export class OnnxBackward implements Backward {
  readonly first: number;
  private readonly plans: Plan[] = [];
  private readonly firstUses = new Map<string, number>();
  private readonly stages = new Map<string, Stage>();

  constructor(
    private readonly host: Host,
    private readonly task: Network['task'],
    wanted: Wanted,
  ) {
    const { wiring, fed, changing, stages } = host;
    const [weights, signals] = [new Set(wanted.weights), new Set(wanted.signals)];
    const names = new Set([...weights, ...signals].filter((name) => fed.has(name)));
    const active = reachedFrom(wiring, names);
    let leaving = active.has(host.output) ? [host.output] : [];
    for (const [stage, { live, uses }] of [...stages.entries()].reverse()) {
      // A layer that only feeds another output of the graph is on the path too, with a gradient of zero.
      const own = uses.filter(({ name }) => names.has(name));
      const ends = [...leaving, ...own.map(({ node }) => node.output[0])];
      const path = pathTo(wiring, ends, active, (value) => live.includes(value) || fed.has(value), changing);
      const read = path.leaves.filter((value) => names.has(value));
      const entering = path.leaves.filter((value) => active.has(value) && live.includes(value));
      this.plans[stage] = {
        path,
        leaving,
        entering,
        weights: read.filter((name) => weights.has(name)),
        signals: own.filter(({ name }) => signals.has(name)),
      };
      for (const name of read) this.firstUses.set(name, stage);
      leaving = entering;
    }
    const layers = new Set(stages.flatMap(({ uses }) => uses.map(({ name }) => name)));
    for (const name of signals) if (!layers.has(name)) throw noSignal(name);
    for (const name of [...weights, ...signals]) if (!this.firstUses.has(name)) throw noGradient(name);
    this.first = Math.min(stages.length - 1, ...this.firstUses.values());
  }

  firstUse(name: string): number {
    return this.firstUses.get(name) as number;
  }

  async record(block: number, state: Tensors, weights: Weights, spareBytes: number): Promise<Recorded> {
    const stage = await this.stage(block, state, weights);
    const keptBytes = stage.keptBytes * runCount(state);
    const keeps = keptBytes <= spareBytes;
    const [next, kept] = await this.host.advance(block, state, weights, keeps ? stage.kept : []);
    return {
      state: next,
      keptBytes: keeps ? keptBytes : 0,
      pullBack: (gradient) => stage.backward(state, weights, gradient, keeps ? kept : undefined),
    };
  }

  async output(state: Tensors, weights: Weights, loss: Loss): Promise<PulledBack> {
    const { output, stages } = this.host;
    const last = stages.length - 1;
    const seeds: Record<string, Tensor> = {};
    let first = 0;
    for (const [run, floats] of (await this.host.floats(last, state, weights, [output])).entries()) {
      const tensor = floats.get(output) as Tensor;
      // The loss may write over its slice, and the output may be a value of the state. Repeated samples get zeros.
      const data = (tensor.data as Float32Array).slice();
      const slice = outputRows({ ...tensor, data }, this.task, state, run);
      data.set((await gradientOf(loss, slice, first)).data);
      data.fill(0, slice.data.length);
      seeds[`${run} ${output}`] = { ...tensor, data };
      first += slice.rows;
    }
    return (await this.stage(last, state, weights)).backward(state, weights, seeds);
  }

  private async stage(index: number, state: Tensors, weights: Weights): Promise<Stage> {
    const { host, stages } = this;
    const [key, plan] = [shapeKey(host, index, state), this.plans[index]];
    const stage = stages.get(key) ?? new Stage(host, plan, await Trace.of(host, index, plan.path, state, weights));
    return entryOf(stages, key, () => stage, MOST_SHAPES * host.stages.length);
  }
}
