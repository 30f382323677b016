// The operations that follow some layers of a transformer, as far as they are counted.
import { entryOf } from '../../base/memoized';
import { dependents } from '../../graph/gradient/differentiate';
import type { Feed } from '../../graph/gradient/program';
import { type Layout, Reconstruction } from '../../graph/gradient/reconstruction';
import { OPERATORS } from '../../graph/gradient/table';
import { type Dims, Tape } from '../../graph/gradient/tape';
import type { Graph, Value } from '../../graph/graph';
import type { Horizon, Reach, Weights } from '../network';
import { RESULT, STREAM } from './layers';
import type { Slot } from './spec';
import { graphOf, productOf, type Stages, trace } from './stages';

interface Traced {
  readonly reconstruction: Reconstruction;
  /** The tensor behind each of the tape's inputs, but the stream. */
  readonly names: ReadonlyMap<Value, string>;
}

/** Attention up to its output projection, each linear layer of the feed-forward network, and the activation. */
function countedIn(graph: Graph): Value[] {
  const outputs = (...parts: string[]): Value[] =>
    parts.flatMap((part) => productOf(graph, `${part}.weight`)?.output ?? []);
  return [...outputs('o', 'gate', 'up', 'gateUp'), 'down', ...outputs('down')];
}

function traced({ model, sessions }: Stages, reach: Reach, [samples, length, width]: Dims, weights: Weights): Traced {
  const t = new Tape(OPERATORS);
  const names = new Map<Value, string>();
  const variables: Value[] = [];
  const taps: Value[] = [];
  let stream = t.variable([samples * length, width]);
  for (let block = reach.block; block < model.blocks && taps.length <= reach.steps; block++) {
    const graph = graphOf(model, block, length);
    const values = trace(t, graph, stream, (slot) => weights(model.nameOf(slot, block)));
    for (const slot of graph.inputs.keys()) {
      if (slot === STREAM) continue;
      const [value, name] = [values.get(slot) as Value, model.nameOf(slot as Slot, block)];
      names.set(value, name);
      if (reach.layers.includes(name)) variables[reach.layers.indexOf(name)] = value;
    }
    const moved = dependents(t, variables);
    taps.push(
      ...countedIn(graph)
        .map((name) => values.get(name) as Value)
        .filter((value) => moved.has(value)),
    );
    stream = values.get(RESULT) as Value;
  }
  const layout: Layout = {
    toTape: ({ data }) => data,
    fromTape: (data, index) => ({ rows: t.dims(variables[index])[0], cols: t.dims(variables[index])[1], data }),
  };
  return { names, reconstruction: new Reconstruction(t, sessions, variables, taps.slice(0, reach.steps + 1), layout) };
}

export function transformerHorizon(stages: Stages, reach: Reach): Horizon {
  const byShape = new Map<string, Traced>();
  return (state, weights, original) => {
    const { dims, data } = state[STREAM];
    const { reconstruction, names } = entryOf(byShape, dims.join(), () => traced(stages, reach, dims, weights));
    const feedOf =
      (from: Weights): Feed =>
      (input) =>
        names.has(input) ? from(names.get(input) as string).data : (data as Float32Array);
    return reconstruction.on(feedOf(weights), feedOf(original));
  };
}
