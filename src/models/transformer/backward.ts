import { entryOf, memoized } from '../../base/memoized';
import { range } from '../../base/range';
import { type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import type { Dims } from '../../graph/gradient/tape';
import { KernelRunner } from '../../graph/kernel-runner';
import { runsOnCpu } from '../../graph/provider';
import { addScaledInPlace } from '../../linalg/elementwise';
import { type Matrix, rowsOf, submatrix, zeros, zerosLike } from '../../linalg/matrix';
import { GradientSum, gradientOf, noGradient, noSignal } from '../gradients';
import type { Backward, Gradients, Loss, Network, PulledBack, Recorded, Wanted, Weights } from '../network';
import { KernelStage } from './kernel-stage';
import { blockKernels, exitKernels } from './kernels';
import { STREAM } from './layers';
import type { Slot } from './spec';
import { type Answer, type Asked, MOST_STAGES, productOf, type SlotWeights, type Stage, type Stages } from './stages';

const TABLE: Slot = 'embedding.weight';

interface Forward extends Network {
  entering(batch: Tensors, weights: Weights): Tensor;
}

function streamOf(state: Tensors): Matrix {
  const { dims, data } = state[STREAM];
  return { rows: dims[0] * dims[1], cols: dims[2], data: data as Float32Array };
}

function stateLike(state: Tensors, data: Float32Array): Tensors {
  return { [STREAM]: { ...state[STREAM], data } };
}

function addRows(into: Matrix, places: ArrayLike<number | bigint>, data: Float32Array): Matrix {
  const from = { rows: places.length, cols: into.cols, data };
  for (const row of range(from.rows)) {
    const place = Number(places[row]);
    addScaledInPlace(rowsOf(into, place, place + 1), rowsOf(from, row, row + 1));
  }
  return into;
}

export class TransformerBackward implements Backward {
  readonly first: number;
  private readonly asked = new Map<number, Omit<Asked, 'stream'>>();
  private readonly firstUses = new Map<string, number>();
  /** The embedding table's name, if its gradient is wanted. No graph reads the table itself. */
  private readonly table?: string;
  /** Its arrays serve pass after pass, and go when this object does. */
  private readonly runner = new KernelRunner(true);
  private readonly kernelStages = new Map<string, Stage>();

  constructor(
    private readonly network: Forward,
    private readonly stages: Stages,
    private readonly wanted: Wanted,
  ) {
    const { model } = stages;
    const [weights, signals] = [new Set(wanted.weights), new Set(wanted.signals)];
    const table = 'vocabulary' in model.input ? model.nameOf(TABLE) : undefined;
    if (table && signals.has(table)) throw noSignal(table);
    this.table = table && weights.has(table) ? table : undefined;
    for (let stage = model.blocks; stage >= -1; stage--) {
      const outline = stages.outline(stage);
      const slots = [...outline.inputs.keys()].filter((input) => input !== STREAM) as Slot[];
      const among = (names: Set<string>): Slot[] => slots.filter((slot) => names.has(this.nameOf(slot, stage)));
      const asked = { weights: among(weights), signals: among(signals) };
      const unfit = asked.signals.find((slot) => !productOf(outline, slot));
      if (unfit) throw noSignal(this.nameOf(unfit, stage));
      for (const slot of [...asked.weights, ...asked.signals]) this.firstUses.set(this.nameOf(slot, stage), stage);
      this.asked.set(stage, asked);
    }
    if (this.table) this.firstUses.set(this.table, -1);
    const unused = [...weights, ...signals].find((name) => !this.firstUses.has(name));
    if (unused !== undefined) throw noGradient(unused);
    this.first = Math.min(model.blocks, ...this.firstUses.values());
  }

  firstUse(name: string): number {
    return this.firstUses.get(name) as number;
  }

  async record(block: number, state: Tensors, weights: Weights, spareBytes: number): Promise<Recorded> {
    const { rows, cols, data } = streamOf(state);
    const own = this.slotted(weights, block);
    const stage = this.stage(block, state[STREAM].dims[1], [rows, cols], own);
    const keeps = stage.keptBytes <= spareBytes;
    const { result, backward } = await stage.forward(data, own, keeps);
    return {
      state: stateLike(state, result),
      keptBytes: keeps ? stage.keptBytes : 0,
      pullBack: async (gradient) => {
        const answer = await backward(streamOf(gradient).data, this.roomIn(weights, block));
        const sum = this.named(new GradientSum(), answer, block);
        return {
          weights: sum.weights,
          signals: sum.signals,
          gradient: answer.stream && stateLike(state, answer.stream),
        };
      },
    };
  }

  async output(state: Tensors, weights: Weights, loss: Loss): Promise<PulledBack> {
    const { blocks, task } = this.stages.model;
    const [samples, length] = state[STREAM].dims;
    const stream = streamOf(state);
    const places = task === 'classifier' ? range(samples).map((sample) => sample * length) : undefined;
    const read = places ? submatrix(stream, places, undefined) : stream;
    const held = memoized(weights);
    const own = this.slotted(held, blocks);
    const [sum, gradient] = [new GradientSum(), zeros(read.rows, read.cols)];
    let first = 0;
    for await (const slice of this.network.output(state, held, this.wanted.rough)) {
      const seed = await gradientOf(loss, slice, first);
      const { rows, cols, data } = rowsOf(read, first, first + slice.rows);
      const stage = this.stage(blocks, 1, [rows, cols], own);
      const answer = await stage.backward(data, own, seed.data, this.roomIn(held, blocks));
      this.named(sum, answer, blocks);
      gradient.data.set(answer.stream ?? [], first * cols);
      first += rows;
    }
    const whole = places ? addRows(zeros(stream.rows, stream.cols), places, gradient.data) : gradient;
    return { weights: sum.weights, signals: sum.signals, gradient: stateLike(state, whole.data) };
  }

  async embedding(batch: Tensors, weights: Weights, gradient: Tensors): Promise<Gradients> {
    const { dims, data } = this.network.entering(batch, weights);
    const own = this.slotted(weights, -1);
    const stage = this.stage(-1, gradient[STREAM].dims[1], dims, own);
    const answer = await stage.backward(data as Float32Array, own, streamOf(gradient).data, this.roomIn(weights, -1));
    const sum = this.named(new GradientSum(), answer, -1);
    if (this.table && answer.stream) {
      const { rows, cols } = weights(this.table);
      sum.addWeight(this.table, addRows(zeros(rows, cols), batch[TOKEN_INPUT].data, answer.stream));
    }
    return sum;
  }

  private nameOf(slot: Slot, stage: number): string {
    const { model } = this.stages;
    return model.nameOf(slot, stage >= 0 && stage < model.blocks ? stage : undefined);
  }

  private slotted(weights: Weights, stage: number): SlotWeights {
    return (slot) => weights(this.nameOf(slot, stage));
  }

  private roomIn(weights: Weights, stage: number): SlotWeights {
    return this.slotted((name) => this.wanted.room?.(name) ?? zerosLike(weights(name)), stage);
  }

  /** On the CPU the layers' gradients come from the addon's kernels, and all others from ONNX Runtime. */
  private stage(index: number, length: number, dims: Dims, weights: SlotWeights): Stage {
    const { stages, runner, wanted } = this;
    const { model } = stages;
    const stream = index < 0 ? this.table !== undefined : index > this.first;
    const asked = { ...(this.asked.get(index) as Asked), stream };
    const onTape = (): Stage => stages.get(index, length, dims, weights, asked);
    const onlyLayers = asked.weights.every((slot) => productOf(stages.outline(index), slot));
    if (index < 0 || !onlyLayers || !runsOnCpu()) return onTape();
    const make = (): Stage => {
      const graph =
        index < model.blocks ? blockKernels(model, model.attention(index, length), length) : exitKernels(model);
      return graph ? new KernelStage(runner, graph, dims[0], asked, wanted.rough ?? false) : onTape();
    };
    return entryOf(this.kernelStages, stages.keyOf(index, length, dims, asked), make, MOST_STAGES);
  }

  private named(sum: GradientSum, answer: Answer, stage: number): GradientSum {
    const { weights, signals } = this.asked.get(stage) as Asked;
    for (const [index, slot] of weights.entries()) sum.addWeight(this.nameOf(slot, stage), answer.weights[index]);
    for (const [index, slot] of signals.entries()) sum.addSignal(this.nameOf(slot, stage), answer.signals[index]);
    return sum;
  }
}
