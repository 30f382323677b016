// G = Σ g gᵀ over tokens, for the gradient g at a layer's output in the dense model: how much its errors matter.
import { entryOf } from '../../base/memoized';
import type { Monitor } from '../../base/monitor';
import type { Samples } from '../../data/samples';
import { mirrorLower } from '../../linalg/dense';
import { rowDots, scaleRowsInPlace } from '../../linalg/elementwise';
import { copyOf, type Matrix, zeros } from '../../linalg/matrix';
import { addRoughGramLower } from '../../linalg/rounded';
import type { Chain } from '../../methods/chain';
import type { ModelTensor } from '../../models/model';
import { keyOf } from '../cache';
import { outputNoise } from '../fisher/noise';
import { sweepBackward } from '../fisher/sweep';
import { forwardFlopsOf } from '../forward-flops';
import { fingerprintOf } from '../open-models';
import { spread, tensorsOf } from '../training/data';
import { DENSE, weightsOf } from '../weights';
import type { Workspace } from '../workspace';

/** A few thousand tokens say too little about more outputs than this, and the result gets worse. */
const MOST_OUTPUTS = 1024;
const USUAL = { tokens: 4096, images: 128 };
/** The sweep takes as long as this many passes forward. */
const SWEEP_PASSES = 2.6;

interface Job {
  readonly tensor: ModelTensor;
  readonly chain: Chain;
}

/** The request of the method that weighs this layer's outputs, if any does. */
function weighing({ tensor, chain }: Job): { outputSamples?: number } | undefined {
  const options = chain.find(({ method }) => 'outputSamples' in method.options.shape)?.request.options;
  return options?.outputSamples !== 0 && isWeighed(tensor) ? options : undefined;
}

function isWeighed({ rows, groups, compressible }: ModelTensor): boolean {
  return compressible && groups === 1 && rows <= MOST_OUTPUTS;
}

function weighedLayers({ model, source }: Workspace): string[] {
  return model.tensors.filter((tensor) => isWeighed(tensor) && !source.lacks(tensor)).map(({ name }) => name);
}

function countOf({ count, length }: Samples, job: Job): number {
  return Math.min(count, weighing(job)?.outputSamples ?? (length ? Math.ceil(USUAL.tokens / length) : USUAL.images));
}

function keyFor({ model }: Workspace, samples: Samples, count: number, layer: string): string {
  return keyOf('output gram', fingerprintOf(model), samples.fingerprint, count, layer);
}

/** A few tokens have gradients that dwarf the rest, so each is scaled to less than twice the median's size. */
function tempered(gradient: Matrix): Matrix {
  const sizes = rowDots(gradient, gradient).map(Math.sqrt);
  const median = sizes.toSorted()[sizes.length >> 1];
  const factors = sizes.map((size) => (size > 0 ? 1 / (size + median) : 0));
  return scaleRowsInPlace(copyOf(gradient), factors);
}

/** One sweep serves every layer, so it stores them all. */
async function gatherAll(workspace: Workspace, samples: Samples, count: number, monitor: Monitor): Promise<void> {
  const { model, cache } = workspace;
  const network = model.network();
  const chosen = spread([...Array(samples.count).keys()], count);
  const size = network.batchSize(samples.length);
  const parts = Array.from({ length: Math.ceil(count / size) }, (_, part) =>
    tensorsOf(samples, chosen.slice(part * size, (part + 1) * size)),
  );
  const sums = new Map<string, Matrix>();
  const sweep = {
    layers: weighedLayers(workspace),
    parts,
    weights: () => weightsOf(model, cache, DENSE),
    lossOf: (part: number) => outputNoise(network.task, part),
  };
  for await (const { part, signals } of sweepBackward(network, sweep, monitor)) {
    for (const [name, { outputGradient }] of signals) {
      const sum = entryOf(sums, name, () => zeros(outputGradient.cols, outputGradient.cols));
      addRoughGramLower(sum, tempered(outputGradient));
      if (part < parts.length - 1) continue;
      cache.put(keyFor(workspace, samples, count, name), mirrorLower(sum));
      sums.delete(name);
    }
  }
}

/** The cost of the backward sweep, if the jobs need one that is not cached. Refuses a model without gradients. */
export function sweepFlopsOf(workspace: Workspace, jobs: readonly Job[]): number {
  const { model, cache, source } = workspace;
  const weighed = jobs.filter(weighing);
  const samples = weighed.length > 0 ? source.samples : undefined;
  const lacking =
    samples && weighed.find((job) => !cache.has(keyFor(workspace, samples, countOf(samples, job), job.tensor.name)));
  if (!lacking) return 0;
  model.network().backward({ signals: weighedLayers(workspace) });
  return SWEEP_PASSES * countOf(samples, lacking) * forwardFlopsOf(model, samples.length);
}

/** G for those of the jobs' layers that use one. */
export async function outputGramsFor(
  workspace: Workspace,
  jobs: readonly Job[],
  monitor: Monitor,
): Promise<Map<string, Matrix> | undefined> {
  const weighed = jobs.filter(weighing);
  if (weighed.length === 0) return undefined;
  const { samples } = workspace.source;
  if (!samples) {
    monitor.warn('A statistics file has no gradients, so all outputs of a layer count alike.');
    return undefined;
  }
  const grams = new Map<string, Matrix>();
  for (const job of weighed) {
    const count = countOf(samples, job);
    const read = (): Matrix | undefined =>
      workspace.cache.get<Matrix>(keyFor(workspace, samples, count, job.tensor.name));
    const gram = read() ?? (await gatherAll(workspace, samples, count, monitor).then(read));
    if (gram) grams.set(job.tensor.name, gram);
  }
  return grams;
}
