// The gradients of many small batches. The network runs on as many samples as suit it, and each batch's gradient is
// the product of its own rows of a layer's signals.
import { type Monitor, partOf } from '../../base/monitor';
import type { Tensors } from '../../base/tensor';
import { multiplyInto } from '../../linalg/dense';
import { groupOfColumns, groupOfRows, type Matrix, rowsOf, zeros } from '../../linalg/matrix';
import { seedFor } from '../../methods/training/loop';
import type { Batch, BatchGradient, GradientRequest, Objective } from '../../methods/training/model';
import type { Loss, Network, Signal, Weights } from '../../models/network';
import { outputNoise } from './noise';
import { sweepBackward } from './sweep';

export interface Differentiable {
  readonly network: Network;
  readonly length?: number;
  /** Of the job's layers. */
  readonly names: readonly string[];
  readonly weights: Weights;
  inputOf(samples: Batch): Tensors;
  /** Of the mean over the samples. */
  lossOf(samples: Batch, objective: Objective): Promise<Loss>;
}

/** Adds alpha times the gradient of samples `start` to `end`, of the `samples` that the signal holds. */
function addGradient(sum: Matrix, signal: Signal, [start, end]: number[], samples: number, alpha: number): void {
  const { inputs, outputGradient } = signal;
  const own = (all: Matrix): Matrix => rowsOf(all, (start * all.rows) / samples, (end * all.rows) / samples);
  for (const [group, input] of inputs.entries()) {
    const product = { transposeA: true, alpha, accumulate: true };
    const ofGroup = groupOfColumns(own(outputGradient), group, inputs.length);
    multiplyInto(groupOfRows(sum, group, inputs.length), ofGroup, own(input), product);
  }
}

export async function* batchGradients(
  model: Differentiable,
  { batches, labels, seed, wanted, order }: GradientRequest,
  monitor: Monitor,
): AsyncIterable<BatchGradient> {
  const { network, names, length } = model;
  const [samples, size, partSize] = [batches.flat(), batches[0].length, network.batchSize(length)];
  const count = Math.ceil(samples.length / partSize);
  const samplesOf = (part: number): Batch => samples.slice(part * partSize, (part + 1) * partSize);
  const lossOf = (part: number): Loss | Promise<Loss> =>
    labels === 'all'
      ? outputNoise(network.task, seedFor(seed, part), 1 / (samplesOf(part).length * (length ?? 1)))
      : model.lossOf(samplesOf(part), {
          teacherShare: 0,
          drawLabels: labels === 'sampled' ? seedFor(seed, part) : undefined,
        });

  const indexOf = new Map(wanted.map((layer) => [names[layer], layer]));
  /** For each layer, the sum so far of a batch that goes on in the next part. */
  const unfinished = new Map<number, Matrix>();
  const together = order === 'by block' ? count : 1;
  for (let first = 0; first < count; first += together) {
    const sweep = {
      layers: [...indexOf.keys()],
      parts: Array.from({ length: together }, (_, part) => model.inputOf(samplesOf(first + part))),
      weights: () => model.weights,
      lossOf: (part: number) => lossOf(first + part),
    };
    for await (const { part, signals } of sweepBackward(
      network,
      sweep,
      partOf(monitor, first / count, (first + together) / count),
    )) {
      const [offset, held] = [(first + part) * partSize, samplesOf(first + part).length];
      for (const [name, signal] of signals) {
        const layer = indexOf.get(name) as number;
        for (let start = 0; start < held; ) {
          const batch = Math.floor((offset + start) / size);
          const end = Math.min(held, (batch + 1) * size - offset);
          const gradient = unfinished.get(layer) ?? zeros(signal.outputGradient.cols, signal.inputs[0].cols);
          addGradient(gradient, signal, [start, end], held, held / size);
          unfinished.set(layer, gradient);
          start = end;
          if ((offset + end) % size !== 0) continue;
          unfinished.delete(layer);
          yield { batch, layer, gradient };
        }
      }
    }
  }
}
