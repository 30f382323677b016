// The operations that follow some layers of a user's graph, as far as they are counted.
import { operatorOf } from '../../../formats/onnx/nodes';
import { meanOf } from '../../../graph/gradient/mean';
import { type Layout, Reconstruction, type TwiceDifferentiable } from '../../../graph/gradient/reconstruction';
import type { Value } from '../../../graph/graph';
import type { ModelTensor } from '../../model';
import type { Horizon, Reach } from '../../network';
import { fromStoredOrder, inStoredOrder } from '../../order';
import { ACTIVATIONS } from './arithmetic';
import { pathTo, reachedFrom } from './path';
import { type Host, shapeKey, Trace } from './trace';

/** Each layer and each activation function counts. */
export function onnxHorizon(host: Host, { block, layers, steps }: Reach): Horizon {
  const { wiring, fed, stages } = host;
  const active = reachedFrom(wiring, layers);
  const products = new Set(stages.flatMap(({ uses }) => uses.map(({ node }) => node)));
  const counted = wiring.nodes.filter((node) => products.has(node) || Object.hasOwn(ACTIVATIONS, operatorOf(node)));
  const taps = counted
    .map(({ output }) => output[0])
    .filter((name) => active.has(name))
    .slice(0, steps + 1);
  const path = pathTo(wiring, taps, active, (name) => fed.has(name), host.changing);
  const tensors = layers.map((name) => fed.get(name) as ModelTensor);
  const layout: Layout = {
    toTape: (matrix, index) => inStoredOrder(tensors[index], matrix),
    fromTape: (data, index) => fromStoredOrder(tensors[index], data),
  };

  const byShape = new Map<string, { trace: Trace; inputs: Value[]; reconstruction: Reconstruction }>();
  return async (state, weights, original) => {
    const key = shapeKey(host, block, state);
    let known = byShape.get(key);
    if (!known) {
      const trace = await Trace.of(host, block, path, state, weights);
      const [variables, outputs] = [layers, taps].map((names) => names.map((name) => trace.valueOf(name)));
      const inputs = [...trace.t.inputs.keys()];
      known = { trace, inputs, reconstruction: new Reconstruction(trace.t, host.sessions, variables, outputs, layout) };
      byShape.set(key, known);
    }
    const { trace, inputs, reconstruction } = known;
    const originals = await trace.feeds(inputs, state, original);
    const runs: TwiceDifferentiable[] = [];
    for (const [run, feed] of (await trace.feeds(inputs, state, weights)).entries()) {
      runs.push(await reconstruction.on(feed, originals[run]));
    }
    return meanOf(runs);
  };
}
