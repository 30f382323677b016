// A transformer's graphs on tapes, each for one shape. Blocks of one kind share them, since weights go by slot.
import { entryOf, memoized } from '../../base/memoized';
import { type Feed, Program } from '../../graph/gradient/program';
import { Pullback } from '../../graph/gradient/pullback';
import { OPERATORS } from '../../graph/gradient/table';
import { type Dims, Tape } from '../../graph/gradient/tape';
import type { Graph, Node, Value } from '../../graph/graph';
import { SessionCache } from '../../graph/session-cache';
import type { Matrix } from '../../linalg/matrix';
import type { Signal } from '../network';
import { blockGraph } from './block';
import { entryGraph, exitGraph } from './ends';
import { RESULT, STREAM } from './layers';
import type { Slot, Transformer } from './spec';

/** Tapes hold attention masks, so a run whose shapes keep changing must not pile them up. */
export const MOST_STAGES = 32;

export type SlotWeights = (slot: Slot) => Matrix;

/** What is wanted of one stage. */
export interface Asked {
  readonly weights: readonly Slot[];
  readonly signals: readonly Slot[];
  /** Whether the gradient of the entering stream is. */
  readonly stream: boolean;
}

export interface Answer {
  /** These two are in the order in which they were asked. */
  readonly weights: readonly Matrix[];
  readonly signals: readonly Signal[];
  readonly stream?: Float32Array;
}

export interface Forwarded {
  readonly result: Float32Array;
  /** Call it once. */
  backward(seed: Float32Array, room: SlotWeights): Promise<Answer>;
}

/** `seed` is the gradient of the result. `room` gives the memory for a weight's gradient, where a stage can use it. */
export interface Stage {
  /** The size of the activations that `forward` holds if it `keeps` them. Otherwise they are computed again. */
  readonly keptBytes: number;
  forward(stream: Float32Array, weights: SlotWeights, keeps: boolean): Promise<Forwarded>;
  backward(stream: Float32Array, weights: SlotWeights, seed: Float32Array, room: SlotWeights): Promise<Answer>;
}

/** Stage −1 comes before the first block, and the last stage after the last. */
export function graphOf(model: Transformer, stage: number, length: number): Graph {
  if (stage < 0) return entryGraph(model, length);
  return stage < model.blocks ? blockGraph(model, model.attention(stage, length), length) : exitGraph(model);
}

/** The product that reads a weight. */
export function productOf({ nodes }: Graph, weight: Value): Node | undefined {
  return nodes.find(({ op, inputs }) => op === 'Gemm' && inputs[1] === weight);
}

/** Writes `graph` on the tape with a new input for each slot, and returns what its values have become. */
export function trace(t: Tape, graph: Graph, stream: Value, weights: SlotWeights): Map<Value, Value> {
  return t.inline(graph, (name, dims) => {
    if (name === STREAM) return stream;
    if (!dims.includes(null)) return t.variable(dims as Dims);
    const { rows, cols } = weights(name as Slot);
    return t.variable([rows, cols].slice(-dims.length));
  });
}

class TapeStage implements Stage {
  private readonly t = new Tape(OPERATORS);
  private readonly slots = new Map<Value, Slot>();
  private readonly result: Value;
  private readonly products: readonly Node[];
  private readonly inputs: readonly Value[];
  private readonly targets: readonly Value[];
  private readonly pullback: Pullback;
  private readonly forwardProgram = memoized(
    (keeps: boolean) => new Program(this.t, [this.result, ...(keeps ? this.pullback.kept : [])]),
  );

  constructor(
    private readonly sessions: SessionCache,
    graph: Graph,
    dims: Dims,
    weights: SlotWeights,
    private readonly asked: Asked,
  ) {
    const { t } = this;
    const stream = t.variable(dims);
    const values = trace(t, graph, stream, weights);
    const traced = (name: Value): Value => values.get(name) as Value;
    for (const name of graph.inputs.keys()) if (name !== STREAM) this.slots.set(traced(name), name as Slot);
    this.result = traced(RESULT);
    this.products = asked.signals.map((slot) => productOf(t, traced(slot)) as Node);
    this.inputs = [...new Set(this.products.map(({ inputs }) => inputs[0]))];
    const outputs = this.products.map(({ output }) => output);
    this.targets = [...asked.weights.map(traced), ...outputs, ...(asked.stream ? [stream] : [])];
    this.pullback = new Pullback(t, {
      outputs: [this.result],
      targets: this.targets,
      results: (gradients) => [...gradients, ...this.inputs],
    });
  }

  get keptBytes(): number {
    return this.pullback.keptBytes;
  }

  async forward(stream: Float32Array, weights: SlotWeights, keeps: boolean): Promise<Forwarded> {
    const [result, ...kept] = await this.forwardProgram(keeps).run(this.sessions, this.feed(stream, weights));
    return { result, backward: (seed) => this.pullBack(stream, weights, seed, keeps ? kept : undefined) };
  }

  backward(stream: Float32Array, weights: SlotWeights, seed: Float32Array): Promise<Answer> {
    return this.pullBack(stream, weights, seed);
  }

  private async pullBack(
    stream: Float32Array,
    weights: SlotWeights,
    seed: Float32Array,
    kept?: Float32Array[],
  ): Promise<Answer> {
    const { t, asked, pullback, targets } = this;
    const given = new Map(kept?.map((data, index) => [pullback.kept[index], data])).set(pullback.seeds[0], seed);
    const feed = this.feed(stream, weights);
    const results = await pullback.program(kept !== undefined).run(this.sessions, (at) => given.get(at) ?? feed(at));
    const matrices = [...targets, ...this.inputs].map((value, index): Matrix => {
      const cols = t.dims(value).at(-1) as number;
      return { rows: t.count(value) / cols, cols, data: results[index] };
    });
    return {
      weights: matrices.slice(0, asked.weights.length),
      signals: this.products.map(({ inputs }, index) => ({
        inputs: [matrices[targets.length + this.inputs.indexOf(inputs[0])]],
        outputGradient: matrices[asked.weights.length + index],
      })),
      stream: asked.stream ? results[targets.length - 1] : undefined,
    };
  }

  private feed(stream: Float32Array, weights: SlotWeights): Feed {
    return (input) => {
      const slot = this.slots.get(input);
      return slot ? weights(slot).data : stream;
    };
  }
}

export class Stages {
  readonly sessions = new SessionCache();
  private readonly built = new Map<string, Stage>();
  private readonly outlines = new Map<number, Graph>();

  constructor(readonly model: Transformer) {}

  /** A stage's graph for one token, which shows its slots and products. */
  outline(stage: number): Graph {
    const kind = stage >= 0 && stage < this.model.blocks ? 0 : stage;
    return entryOf(this.outlines, kind, () => graphOf(this.model, kind, 1));
  }

  /** For windows of `length` tokens, entering as a tensor of `dims`. */
  get(stage: number, length: number, dims: Dims, weights: SlotWeights, asked: Asked): Stage {
    const make = (): Stage => new TapeStage(this.sessions, graphOf(this.model, stage, length), dims, weights, asked);
    return entryOf(this.built, this.keyOf(stage, length, dims, asked), make, MOST_STAGES);
  }

  /** Stages with one key do the same work, on weights of their own. */
  keyOf(stage: number, length: number, dims: Dims, asked: Asked): string {
    const kind = stage >= 0 && stage < this.model.blocks ? this.model.attention(stage, length) : stage;
    return JSON.stringify([kind, length, dims, asked]);
  }
}
