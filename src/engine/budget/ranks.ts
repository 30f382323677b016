// The figure for each block by which owl and rmi allocate.

import { InputError } from '../../base/errors';
import { entryOf } from '../../base/memoized';
import { type Monitor, partOf } from '../../base/monitor';
import { sum } from '../../base/sum';
import type { Tensors } from '../../base/tensor';
import { type Matrix, type Matrix64, stackRows, zeros } from '../../linalg/matrix';
import { outlierShare } from '../../methods/owl';
import { centredKernel, FEWEST_RMI_SAMPLES, redundancies } from '../../methods/rmi';
import type { ModelTensor } from '../../models/model';
import { keyOf } from '../cache';
import { forwardFlopsOf } from '../forward-flops';
import { fingerprintOf } from '../open-models';
import { samplesFor } from '../samples';
import { calibrate } from '../statistics/cached';
import { loadDiagonals } from '../stored';
import { Stream } from '../stream';
import { DENSE, readWeight, weightsOf } from '../weights';
import type { Workspace } from '../workspace';

type Block = readonly ModelTensor[];

/** Its `key` names the ranks in the cache. */
export interface Ranking {
  readonly key: string;
  readonly flops: number;
  measure(monitor: Monitor): Promise<number[]>;
}

/** A layer outside any numbered block counts as a block by itself. */
export function blocksOf(layers: readonly ModelTensor[]): Block[] {
  const blocks = new Map<number | string, ModelTensor[]>();
  for (const layer of layers) entryOf(blocks, layer.block ?? layer.name, () => []).push(layer);
  return [...blocks.values()];
}

/** Scoring a weight twice takes as long as this many flops. */
const FLOPS_PER_SCORE = 2000;

export function byOutliers(workspace: Workspace, blocks: readonly Block[]): Ranking {
  const { model, cache, source } = workspace;
  const scored = blocks.map((block) =>
    source
      .inputsOf(block)
      .flatMap((input) => input.layers.map(({ name }) => ({ name, handle: source.handleOf(input, DENSE) }))),
  );
  const missing = source.inputsOf(blocks.flat()).filter((input) => !cache.has(source.handleOf(input, DENSE)));
  return {
    key: keyOf('outlier shares', fingerprintOf(model), scored),
    flops:
      sum(missing, (input) => source.cost([input], input.stage)) / 2 +
      FLOPS_PER_SCORE * sum(blocks.flat(), ({ rows, cols }) => rows * cols),
    async measure(monitor) {
      const shares: number[] = [];
      for (const [index, block] of blocks.entries()) {
        const part = partOf(monitor, index / blocks.length, (index + 1) / blocks.length);
        part.progress(0, 'Counting outliers');
        await calibrate(workspace, block, part);
        shares.push(
          outlierShare(scored[index], ({ name, handle }) => ({
            weight: readWeight(model, name),
            diagonal: loadDiagonals(cache, handle)[0],
          })),
        );
      }
      return shares;
    },
  };
}

/** The paper takes 64 samples. We take fewer long windows, and of each sample no more than the first values. */
const RMI = { samples: 64, fewestWindows: 8, tokens: 8192, values: 2 ** 18 };

/** One row for each of the `samples` that share `data` equally. */
function leadingValues(data: Float32Array, samples: number): Matrix {
  const each = data.length / samples;
  const rows = zeros(samples, Math.min(each, RMI.values));
  for (let i = 0; i < samples; i++) rows.data.set(data.subarray(i * each, i * each + rows.cols), i * rows.cols);
  return rows;
}

export async function byRedundancy(workspace: Workspace, blocks: readonly Block[]): Promise<Ranking> {
  const { model, cache, source, calibration } = workspace;
  if (!source.runsModel) throw new InputError('rmi has to run the model, so it cannot use a statistics file.');
  const samples = await samplesFor(model, calibration, 'calibration');
  const windows = samples.length ? Math.max(RMI.fewestWindows, Math.ceil(RMI.tokens / samples.length)) : Infinity;
  const count = Math.min(samples.count, RMI.samples, windows);
  if (count < FEWEST_RMI_SAMPLES)
    throw new InputError(`rmi compares samples, so it needs at least ${FEWEST_RMI_SAMPLES}, and there are ${count}.`);
  const entrances = blocks.map((block) => {
    const [input] = source.inputsOf(block);
    if (!input) throw new InputError(`rmi cannot rank ${block[0].name}: ${source.lacks(block[0])}.`);
    return input;
  });
  const network = model.network();
  const size = network.batchSize(samples.length);

  /** A transformer's block is entered by the residual stream, and any other by the input of its first layer. */
  async function entering(block: number, state: Tensors): Promise<Float32Array> {
    const { stage, id, layers } = entrances[block];
    const [stream, ...others] = Object.values(state);
    if (layers[0].block !== undefined && others.length === 0 && stream.data instanceof Float32Array) return stream.data;
    const { tapped } = await network.runBlock(stage, state, weightsOf(model, cache, DENSE), {
      taps: [id],
      advance: false,
    });
    return tapped.get(id)?.inputs[0].data as Float32Array;
  }

  return {
    key: keyOf(
      'redundancies',
      fingerprintOf(model),
      samples.fingerprint,
      entrances.map(({ stage, id }) => [stage, id]),
    ),
    flops: count * forwardFlopsOf(model, samples.length),
    async measure(monitor) {
      const stream = new Stream(model, cache, samples, 0, count);
      const kernels: Matrix64[] = [];
      const order = [...blocks.keys()].sort((a, b) => entrances[a].stage - entrances[b].stage);
      for (const [done, block] of order.entries()) {
        const part = partOf(monitor, done / order.length, (done + 1) / order.length, 'Comparing the blocks');
        await stream.advanceTo(entrances[block].stage, DENSE, part);
        const parts: Matrix[] = [];
        for (const [index, state] of stream.states.entries())
          parts.push(leadingValues(await entering(block, state), Math.min(size, count - index * size)));
        kernels[block] = centredKernel(stackRows(parts));
      }
      return redundancies(kernels);
    },
  };
}
