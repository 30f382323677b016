// A model and its calibration data, as a whole-model method sees them.

import { InputError } from '../../base/errors';
import type { Monitor } from '../../base/monitor';
import type { Tensors } from '../../base/tensor';
import { addScaledInPlace } from '../../linalg/elementwise';
import type { Matrix } from '../../linalg/matrix';
import { type ChainSpec, resolveChain } from '../../methods/chain';
import type { Compressed } from '../../methods/result';
import type { Statistics } from '../../methods/statistics';
import type {
  Batch,
  BatchGradient,
  BlockState,
  GradientRequest,
  LayerWeights,
  Measured,
  Objective,
  TrainedLayer,
  TrainingModel,
} from '../../methods/training/model';
import { backpropagate } from '../../models/backprop';
import type { ModelTensor } from '../../models/model';
import type { Gradients, Loss, Network, Wanted, Weights } from '../../models/network';
import { batchGradients } from '../fisher/batch-gradients';
import { HeldWeights } from '../held-weights';
import { loadStatistics } from '../stored';
import { DENSE, type Handles } from '../weights';
import type { Workspace } from '../workspace';
import { type TrainingData, tensorsOf } from './data';
import { overParts, unitsOf } from './horizon';
import { solveInTurn } from './layer-wise';
import { BatchLoss } from './loss';
import { activationsOf, distanceOf, valueCount } from './states';
import { TEACHER_BYTES, Teacher, throughBlocks } from './teacher';

/** Of the tensors that are not being trained, this much stays in memory. The rest is read again in each pass. */
export const HELD_BYTES = 1.5e9;

export interface Subject {
  /** In one order. */
  readonly tensors: readonly ModelTensor[];
  readonly layers: readonly TrainedLayer[];
  /** What the earlier steps made, of these layers and of others. */
  readonly results: Handles;
  readonly data: TrainingData;
}

interface SizedState extends BlockState {
  /** How many samples each part holds. */
  readonly samples: readonly number[];
}

export class NetworkForTraining implements TrainingModel {
  readonly task: Network['task'];
  readonly hasLabels: boolean;
  readonly blocks: number;
  readonly length?: number;
  readonly training: Batch;
  readonly heldOut: Batch;
  private readonly network: Network;
  private readonly names: readonly string[];
  private readonly indexOf: ReadonlyMap<string, number>;
  private readonly others: Weights;
  private readonly dense: Weights;
  private readonly teacher: Teacher;
  private readonly wanted: Wanted;
  /** Gradients that are no longer read, by layer. */
  private readonly spare = new Map<string, Matrix>();
  private rowsPerSample?: number;

  /** `checkCancel` is called between blocks, and throws if the user has cancelled. */
  constructor(
    private readonly workspace: Workspace,
    private readonly subject: Subject,
    private readonly checkCancel: () => void,
  ) {
    const { samples, training, heldOut } = subject.data;
    this.network = workspace.model.network();
    this.task = this.network.task;
    this.hasLabels = this.task === 'language' || (this.task === 'classifier' && samples.labels !== undefined);
    this.blocks = this.network.blocks.length;
    this.length = samples.length;
    this.training = training;
    this.heldOut = heldOut;
    this.names = subject.tensors.map(({ name }) => name);
    this.indexOf = new Map(this.names.map((name, index) => [name, index]));
    const room = (name: string): Matrix | undefined => {
      const spent = this.spare.get(name);
      this.spare.delete(name);
      return spent;
    };
    this.wanted = { weights: this.names, rough: true, room };
    const held = new HeldWeights(workspace.cache, HELD_BYTES);
    // Gradients need every tensor whole, so none is left on disk.
    const present = held.of(workspace.model, subject.results);
    this.others = (name) => present(name);
    this.dense = this.weightsWith(
      subject.layers.map(({ weight }) => weight),
      held.of(workspace.model, DENSE),
    );
    const bytesPerSample = TEACHER_BYTES / (training.length + heldOut.length);
    this.teacher = new Teacher(this.network, this.dense, subject.data, bytesPerSample, checkCancel);
    if (this.task === 'language') this.rowsPerSample = samples.length;
  }

  async loss(layerWeights: LayerWeights, batch: Batch, objective: Objective): Promise<number> {
    const loss = await this.lossOf(batch, objective);
    const weights = this.weightsWith(layerWeights);
    for (const part of this.partsOf(batch)) {
      const state = await throughBlocks(this.network, this.inputOf(part), weights, this.checkCancel);
      for await (const slice of this.network.output(state, weights)) await loss.add(slice, false);
    }
    return loss.value;
  }

  async gradients(
    layerWeights: LayerWeights,
    batch: Batch,
    objective: Objective,
    spent: readonly Matrix[] = [],
  ): Promise<Measured> {
    const loss = await this.lossOf(batch, objective);
    for (const [at, gradient] of spent.entries()) this.spare.set(this.names[at], gradient);
    const sums = new Map<string, Matrix>();
    for (const part of this.partsOf(batch)) {
      await backpropagate(this.network, {
        batch: this.inputOf(part),
        weights: this.weightsWith(layerWeights),
        wanted: this.wanted,
        loss: (slice) => loss.add(slice, true),
        receive: (gradients) => {
          this.checkCancel();
          addInto(sums, gradients);
        },
      });
    }
    this.spare.clear();
    return { loss: loss.value, gradients: this.names.map((name) => sums.get(name) as Matrix) };
  }

  batchGradients(weights: LayerWeights, request: GradientRequest, monitor: Monitor): AsyncIterable<BatchGradient> {
    const { network, names, length } = this;
    const lossOf = async (batch: Batch, objective: Objective): Promise<Loss> => {
      const loss = await this.lossOf(batch, objective);
      return (slice) => loss.add(slice, true);
    };
    const inputOf = (batch: Batch): Tensors => this.inputOf(batch);
    return batchGradients(
      { network, names, length, weights: this.weightsWith(weights), inputOf, lossOf },
      request,
      monitor,
    );
  }

  statistics(layer: number): Statistics[] {
    const { cache, source } = this.workspace;
    const [input] = source.inputsOf([this.subject.tensors[layer]]);
    return loadStatistics(cache, source.handleOf(input, DENSE));
  }

  async compress(
    specOf: (layer: number) => ChainSpec | undefined,
    weights: LayerWeights,
    monitor: Monitor,
  ): Promise<Compressed[]> {
    const { tensors, layers } = this.subject;
    const chains = tensors.flatMap((tensor, at) => {
      const spec = specOf(at);
      return spec ? [{ tensor, block: layers[at].block, chain: resolveChain(spec) }] : [];
    });
    const { parts: entering } = await this.enter(this.training);
    const given = { entering, samples: this.training.length, weights: this.weightsWith(weights) };
    const results = await solveInTurn(this.workspace.model, chains, given, monitor);
    return this.names.map((name, at) => results.get(name) ?? { core: weights[at] });
  }

  async enter(batch: Batch): Promise<SizedState> {
    const split = this.partsOf(batch);
    const parts: Tensors[] = [];
    for (const part of split) parts.push(await this.network.embed(this.inputOf(part), this.others));
    return { block: 0, parts, samples: split.map((part) => part.length) };
  }

  async advance(state: BlockState, layerWeights: LayerWeights | 'dense'): Promise<BlockState> {
    const weights = layerWeights === 'dense' ? this.dense : this.weightsWith(layerWeights);
    const parts: Tensors[] = [];
    for (const part of state.parts) {
      this.checkCancel();
      parts.push(
        (await this.network.runBlock(state.block, part, weights, { taps: [], advance: true })).state as Tensors,
      );
    }
    return { ...state, block: state.block + 1, parts };
  }

  activations(state: BlockState): Matrix {
    return activationsOf(state.parts, (state as SizedState).samples);
  }

  async blockGradients(
    { block, parts }: BlockState,
    layerWeights: LayerWeights,
    target: BlockState,
  ): Promise<Measured> {
    const names = this.names.filter((_, at) => this.subject.layers[at].block === block);
    const backward = this.network.backward({ weights: names });
    const weights = this.weightsWith(layerWeights);
    const scale = 1 / target.parts.reduce((sum, part) => sum + valueCount(part), 0);
    const sums = new Map<string, Matrix>();
    let loss = 0;
    for (const [index, part] of parts.entries()) {
      this.checkCancel();
      const recorded = await backward.record(block, part, weights, Number.POSITIVE_INFINITY);
      const distance = distanceOf(recorded.state, target.parts[index], scale);
      loss += distance.loss;
      addInto(sums, await recorded.pullBack(distance.gradient));
    }
    return { loss, gradients: names.map((name) => sums.get(name) as Matrix) };
  }

  units(): number[][] {
    return unitsOf(this.network, this.subject.tensors);
  }

  horizon(unit: readonly number[], steps: number): ReturnType<TrainingModel['horizon']> {
    const { block } = this.subject.layers[unit[0]];
    const horizon = this.network.horizon({ block, layers: unit.map((layer) => this.names[layer]), steps });
    return (state, weights) => overParts(horizon, state as SizedState, this.weightsWith(weights), this.dense);
  }

  private async lossOf(batch: Batch, objective: Objective): Promise<BatchLoss> {
    const { task, hasLabels, teacher } = this;
    if (this.rowsPerSample === undefined) {
      let rows = 0;
      for await (const slice of teacher.slices([this.training[0]])) rows += slice.rows;
      if (hasLabels && rows !== 1)
        throw new InputError('The model does not give one row of class scores for each sample.');
      this.rowsPerSample = rows;
    }
    const outputs = { task, hasLabels, teacher, samples: this.subject.data.samples, rowsPerSample: this.rowsPerSample };
    return new BatchLoss(outputs, batch, objective);
  }

  private weightsWith(layerWeights: LayerWeights, others = this.others): Weights {
    return (name) => layerWeights[this.indexOf.get(name) ?? -1] ?? others(name);
  }

  private inputOf(batch: Batch): Tensors {
    return tensorsOf(this.subject.data.samples, batch);
  }

  private partsOf(batch: Batch): Batch[] {
    const size = this.network.batchSize(this.length);
    return Array.from({ length: Math.ceil(batch.length / size) }, (_, part) =>
      batch.slice(part * size, (part + 1) * size),
    );
  }
}

function addInto(sums: Map<string, Matrix>, { weights }: Gradients): void {
  for (const [name, gradient] of weights) {
    const sum = sums.get(name);
    sums.set(name, sum ? addScaledInPlace(sum, gradient) : gradient);
  }
}
