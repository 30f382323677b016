// An ONNX graph run one block at a time.

import { InputError, messageOf } from '../../base/errors';
import { entryOf } from '../../base/memoized';
import type { InputSpec, Tensor, TensorData, Tensors } from '../../base/tensor';
import type { ModelProto } from '../../formats/onnx/proto';
import type { Wiring } from '../../formats/onnx/wiring';
import { countOf } from '../../formats/storage-types';
import { SessionCache } from '../../graph/session-cache';
import { type Matrix, stackRows } from '../../linalg/matrix';
import type { ModelTensor } from '../model';
import type { Backward, BlockOutput, BlockRequest, Horizon, Network, Reach, Tapped, Wanted, Weights } from '../network';
import { inStoredOrder } from '../order';
import { type Cut, cutsOf } from './blocks';
import { OnnxBackward } from './gradient/backward';
import { onnxHorizon } from './gradient/horizon';
import { reachedFrom } from './gradient/path';
import type { Host } from './gradient/trace';
import { feedsOf, type Interface } from './interface';
import type { Use } from './layers';
import { encodePart, floatName, nameBehind } from './part';
import { outputRows, runCount, SAMPLES, stateOf, type Values, withoutRepeats } from './state';
import { type GraphTap, rowsOfInput, tapsOf } from './taps';

export interface Runnable {
  /** With quantized weights as floats. */
  readonly proto: ModelProto;
  readonly wiring: Wiring;
  readonly variable: ReadonlySet<string>;
  /** Those of the layers. */
  readonly uses: readonly Use[];
  /** The tensors that come from the caller's weights. */
  fed(): ReadonlyMap<string, ModelTensor>;
  readonly ends: Interface;
}

const INPUT_VALUES_PER_BATCH = 1 << 17;
const TOKENS_PER_BATCH = 1024;
const USUAL_SIDE = 224;
/** About how much more a run allocates than it is fed. */
const GROWTH = 16;
const MOST_BACKWARDS = 4;

/** `count` samples from `start` on; past the end, the last one again. */
function samplesOf({ type, dims, data }: Tensor, start: number, count: number): Tensor {
  const size = data.length / dims[0];
  const picked = new (data.constructor as new (length: number) => TensorData)(count * size);
  for (let index = 0; index < count; index++) {
    const from = Math.min(start + index, dims[0] - 1) * size;
    picked.set(data.subarray(from, from + size) as never, index * size);
  }
  return { type, dims: [count, ...dims.slice(1)], data: picked };
}

export class OnnxNetwork implements Network {
  readonly task: Network['task'];
  readonly input: InputSpec;
  readonly blocks: readonly { readonly taps: readonly GraphTap[] }[];
  private readonly cuts: readonly Cut[];
  private knownFed?: ReadonlyMap<string, ModelTensor>;
  private knownHost?: Host;
  private readonly backwards = new Map<string, Backward>();
  private readonly sessions = new SessionCache();
  private readonly gradientSessions = new SessionCache();

  constructor(private readonly graph: Runnable) {
    const { wiring, uses, variable, ends } = graph;
    this.task = ends.task;
    this.input = ends.input;
    this.cuts = cutsOf(wiring.nodes, uses, variable, ends.output);
    this.blocks = this.cuts.slice(1).map(({ position }, index) => {
      const nodes = new Set(wiring.nodes.slice(this.cuts[index].position, position));
      return {
        taps: tapsOf(
          wiring,
          uses.filter(({ node }) => nodes.has(node)),
          variable,
        ),
      };
    });
  }

  batchSize(length = TOKENS_PER_BATCH): number {
    const { ports, fixedBatch = 1 } = this.graph.ends;
    const values = ports.reduce((sum, { dims }) => sum + countOf(dims.slice(1).map((size) => size ?? USUAL_SIDE)), 0);
    const fitting = this.input.kind === 'tokens' ? TOKENS_PER_BATCH / length : INPUT_VALUES_PER_BATCH / values;
    return fixedBatch * Math.max(1, Math.floor(Math.min(fitting, TOKENS_PER_BATCH) / fixedBatch));
  }

  async embed(batch: Tensors): Promise<Tensors> {
    const count = Object.values(batch)[0].dims[0];
    const size = this.graph.ends.fixedBatch ?? count;
    const starts = Array.from({ length: Math.ceil(count / size) }, (_, run) => run * size);
    const runs = starts.map((start) => {
      const cut = Object.entries(batch).map(([name, all]) => [
        name,
        size === count ? all : samplesOf(all, start, size),
      ]);
      return new Map(feedsOf(this.graph.ends, Object.fromEntries(cut)));
    });
    const data = Int32Array.from(starts.flatMap((start) => [Math.min(size, count - start), size]));
    return stateOf(runs, this.cuts[0].live, { type: 'int32', dims: [runs.length, 2], data });
  }

  async runBlock(index: number, state: Tensors, weights: Weights, request: BlockRequest): Promise<BlockOutput> {
    const taps = this.blocks[index].taps.filter(({ id }) => request.taps.includes(id));
    const streamOf = (tap: GraphTap): string[] => (request.residuals && tap.residual ? [tap.residual] : []);
    const floats = taps.flatMap((tap) => [...tap.uses.map(({ input }) => input), ...streamOf(tap)]);
    const { live } = this.cuts[index + 1];
    const runs = await this.run(index, state, weights, request.advance ? live : [], floats);
    const rowsAt = (uses: readonly Use[]): Matrix[] => {
      const parts = runs.flatMap((values, run) =>
        uses.map((use) =>
          rowsOfInput(use, values.get(floatName(use.input)) as Tensor).map((rows) => withoutRepeats(rows, state, run)),
        ),
      );
      return parts[0].map((_, group) => stackRows(parts.map((groups) => groups[group])));
    };
    const tapped = taps.map((tap): [string, Tapped] => {
      const inputs = rowsAt(tap.uses);
      const [use] = tap.uses;
      const [residual] = streamOf(tap).flatMap((input) => rowsAt([{ ...use, input, cols: use.rows }]));
      // An Add may also broadcast a value, which is then no stream.
      return [tap.id, { inputs, residual: residual?.rows === inputs[0].rows ? residual : undefined }];
    });
    return { state: request.advance ? stateOf(runs, live, state[SAMPLES]) : undefined, tapped: new Map(tapped) };
  }

  async *output(state: Tensors, weights: Weights): AsyncIterable<Matrix> {
    const { output } = this.graph.ends;
    const runs = await this.floats(this.blocks.length, state, weights, [output]);
    yield stackRows(runs.map((floats, run) => outputRows(floats.get(output) as Tensor, this.task, state, run)));
  }

  backward(wanted: Wanted): Backward {
    const make = (): Backward => new OnnxBackward(this.host, this.task, wanted);
    return entryOf(this.backwards, JSON.stringify([wanted.weights, wanted.signals]), make, MOST_BACKWARDS);
  }

  horizon(reach: Reach): Horizon {
    return onnxHorizon(this.host, reach);
  }

  async release(): Promise<void> {
    await Promise.all([this.sessions.release(), this.gradientSessions.release()]);
  }

  private get fed(): ReadonlyMap<string, ModelTensor> {
    this.knownFed ??= this.graph.fed();
    return this.knownFed;
  }

  private get host(): Host {
    const { proto, wiring, uses, ends } = this.graph;
    const usesIn = (stage: number): Use[] => {
      const layers = new Set(this.blocks[stage]?.taps.flatMap((tap) => tap.layers));
      return uses.filter(({ name }) => layers.has(name));
    };
    this.knownHost ??= {
      wiring,
      opset: proto.opsetImport.find(({ domain }) => !domain || domain === 'ai.onnx')?.version ?? 1,
      output: ends.output,
      fed: this.fed,
      changing: reachedFrom(wiring, [...ends.ports.map(({ name }) => name), ...this.fed.keys()]),
      stages: this.cuts.map(({ live }, stage) => ({ live, uses: usesIn(stage) })),
      sessions: this.gradientSessions,
      floats: (stage, state, weights, names) => this.floats(stage, state, weights, names),
      advance: async (block, state, weights, names) => {
        const { live } = this.cuts[block + 1];
        const runs = await this.run(block, state, weights, live, names);
        const named = (values: Values): Values =>
          new Map(names.map((name) => [name, values.get(floatName(name)) as Tensor]));
        return [stateOf(runs, live, state[SAMPLES]), runs.map(named)];
      },
    };
    return this.knownHost;
  }

  private weightOf(name: string, weights: Weights): Tensor {
    const tensor = this.fed.get(name) as ModelTensor;
    return { type: 'float32', dims: tensor.shape, data: inStoredOrder(tensor, weights(name)) };
  }

  /** For each run of the state at cut `index`, the named values as float32. Those at hand are not copied. */
  private async floats(index: number, state: Tensors, weights: Weights, names: readonly string[]): Promise<Values[]> {
    const stored = names
      .filter((name) => this.fed.has(name))
      .map((name) => [name, this.weightOf(name, weights)] as const);
    const others = names.filter((name) => !this.fed.has(name));
    const computed = others.filter((name) => state[`0 ${name}`]?.type !== 'float32');
    return (await this.run(index, state, weights, [], computed)).map((values) => {
      const own = others.map((name) => [name, (values.get(floatName(name)) ?? values.get(name)) as Tensor] as const);
      return new Map([...stored, ...own]);
    });
  }

  /** For each run, the values of its state at cut `index`, with `wanted`, and with `floats` under their float names. */
  private async run(
    index: number,
    state: Tensors,
    weights: Weights,
    wanted: readonly string[],
    floats: readonly string[],
  ): Promise<Values[]> {
    const { proto, wiring } = this.graph;
    const { live } = this.cuts[index];
    const part = {
      weights: new Set(this.fed.keys()),
      outputs: wanted.filter((value) => !live.includes(value)),
      floats: [...new Set(floats)],
    };
    const runs = Array.from(
      { length: runCount(state) },
      (_, run): Values => new Map(live.map((value) => [value, state[`${run} ${value}`]])),
    );
    if (part.outputs.length + floats.length === 0) return runs;
    const loaded: Values = new Map();
    let loading = false;
    const weightFor = (input: string): Tensor => {
      if (!loaded.has(input)) {
        loading = true;
        loaded.set(input, this.weightOf(nameBehind(input), weights));
        loading = false;
      }
      return loaded.get(input) as Tensor;
    };
    const key = JSON.stringify([index, part.outputs, part.floats]);
    for (const values of runs) {
      const bytes = GROWTH * [...values.values()].reduce((sum, { data }) => sum + data.byteLength, 0);
      const graph = (): Uint8Array => encodePart(proto, wiring, { ...part, state: values });
      const feed = (input: string): Tensor => values.get(input) ?? weightFor(input);
      const results = await this.sessions.run({ key, graph, feed, bytes }).catch((error) => {
        throw loading ? error : new InputError(`ONNX Runtime cannot run this model: ${messageOf(error).trim()}`);
      });
      for (const [name, tensor] of Object.entries(results)) values.set(name, tensor);
    }
    return runs;
  }
}
