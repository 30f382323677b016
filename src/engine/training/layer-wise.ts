// Layer-wise methods in the middle of a training run, on weights that are in no checkpoint and no cache.
import { type Monitor, partOf } from '../../base/monitor';
import type { Tensors } from '../../base/tensor';
import { type Chain, needOf } from '../../methods/chain';
import type { Compressed } from '../../methods/result';
import { denseOf } from '../../methods/result';
import type { Statistics } from '../../methods/statistics';
import type { Model, ModelTensor } from '../../models/model';
import type { Weights } from '../../models/network';
import { solveLayer } from '../solve';
import { GramSum } from '../statistics/sums';

export interface LayerChain {
  readonly tensor: ModelTensor;
  readonly block: number;
  readonly chain: Chain;
}

/** By layer name; layers on one input share theirs. */
async function gather(
  model: Model,
  layers: readonly LayerChain[],
  { states, samples, weights }: { states: readonly Tensors[]; samples: number; weights: Weights },
  monitor: Monitor,
): Promise<Map<string, Statistics[]>> {
  if (layers.length === 0) return new Map();
  const [{ block }] = layers;
  const network = model.network();
  const inputs = network.blocks[block].taps.flatMap((tap) => {
    const tensor = layers.find((layer) => tap.layers.includes(layer.tensor.name))?.tensor;
    return tensor
      ? [{ tap, sums: Array.from({ length: tensor.groups }, () => new GramSum(tensor.name, tensor.cols)) }]
      : [];
  });
  const request = { taps: inputs.map(({ tap }) => tap.id), advance: false };
  for (const [index, state] of states.entries()) {
    monitor.progress(index / states.length);
    const { tapped } = await network.runBlock(block, state, weights, request);
    for (const { tap, sums } of inputs)
      for (const [group, x] of tapped.get(tap.id)?.inputs.entries() ?? []) sums[group].add(x);
  }
  return new Map(
    inputs.flatMap(({ tap, sums }) => {
      const statistics = sums.map((sum) => sum.finish(samples));
      return tap.layers.map((name) => [name, statistics]);
    }),
  );
}

/** Solves the layers block by block, each calibrated behind the results before it. `entering` is block 0's input. */
export async function solveInTurn(
  model: Model,
  layers: readonly LayerChain[],
  { entering, samples, weights: given }: { entering: readonly Tensors[]; samples: number; weights: Weights },
  monitor: Monitor,
): Promise<Map<string, Compressed>> {
  const results = new Map<string, Compressed>();
  const weights: Weights = (name) => denseOf(results.get(name) ?? { core: given(name) });
  const calibrated = layers.filter(({ chain }) => needOf(chain) !== 'weights');
  const withGiven: Model = Object.create(model, { readMatrix: { value: given } });
  const states = [...entering];
  const blocks = 1 + (layers.at(-1)?.block ?? -1);
  for (let block = 0; block < blocks; block++) {
    const share = (from: number, to: number): Monitor =>
      partOf(monitor, (block + from) / blocks, (block + to) / blocks);
    const isHere = (layer: LayerChain): boolean => layer.block === block;
    const statistics = await gather(model, calibrated.filter(isHere), { states, samples, weights }, share(0, 0.5));
    // The run's curve and its Stop Early belong to the training.
    const solver = { ...share(0.5, 0.5), loss(): void {}, shouldStop: () => false };
    for (const { tensor, chain } of layers.filter(isHere)) {
      const { result, warnings } = solveLayer(
        withGiven,
        { tensor, chain, statistics: statistics.get(tensor.name) },
        solver,
      );
      results.set(tensor.name, result);
      for (const warning of warnings) monitor.warn(warning);
    }
    if (!calibrated.some((layer) => layer.block > block)) continue;
    for (const [index, state] of states.entries()) {
      share(0.5, 1).progress(index / states.length);
      states[index] = (await model.network().runBlock(block, state, weights, { taps: [], advance: true }))
        .state as Tensors;
    }
  }
  return results;
}
