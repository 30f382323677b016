// What passes take of the memory and of the cache, from shapes alone.

import { memoryLimit, mostHeld } from '../base/memory';
import { sum } from '../base/sum';
import { aimingLink, type Chain, costOf, needOf } from '../methods/chain';
import type { Part } from '../methods/result';
import { shapeOf } from './plan';
import type { LayerJob, Pass } from './schedule';
import { gramBytesOf, type Input, type StatisticsSource } from './statistics/source';
import { DENSE } from './weights';
import type { Workspace } from './workspace';

/** Node, the kernels and ONNX Runtime at rest, and small arrays that wait to be collected. */
export const RUNTIME_BYTES = 250e6;
/** Statistics of a compressed model serve few other runs, so more of them than this are not worth writing. */
const MOST_KEPT_OF_COMPRESSED = 1e9;
/** A block's weights are loaded with their masks, a byte beside each four, which are not collected at once. */
const MASK_SHARE = 0.25;
/** A state within a block, as a multiple of one between blocks. */
const UNDERWAY_SIZE = 4;

export const jobsOf = ({ parts }: Pass): LayerJob[] => parts.flatMap(({ jobs }) => jobs);
export const inputsOf = ({ parts }: Pass): Input[] => parts.flatMap(({ input }) => input ?? []);
export const isAimed = ({ parts }: Pass): boolean => aimingLink(parts[0].jobs[0].chain) !== undefined;
const partsMadeBy = (chain: Chain): Part[] => chain.flatMap(({ method, request }) => method.produces(request));

export function fitsMemory(bytes: number): boolean {
  return bytes <= memoryLimit();
}

/** Each set of states. An aim follows two models, and also keeps what it has computed within the block. */
export function stateSets(source: StatisticsSource, aimed: boolean): number[] {
  const { states } = source.runSize();
  return aimed ? [states, states, UNDERWAY_SIZE * states, UNDERWAY_SIZE * states] : [states];
}

/** The activations that stay in memory, and a batch's arrays twice: one set for the taps, and one for a whole block. */
function residentBytes(source: StatisticsSource, aimed: boolean): number {
  const held = sum(stateSets(source, aimed), (bytes) => Math.min(bytes, mostHeld()));
  return RUNTIME_BYTES + 2 * source.runSize().batch + held;
}

/** The peak while the inputs of one stage are gathered. An aim runs the dense model too, and adds two sums. */
export function gatheringBytes(source: StatisticsSource, inputs: readonly Input[], aimed = false): number {
  const streams = aimed ? 2 : 1;
  const sums = sum(inputs, (input) => source.sizeOf(input).gathering * streams + (aimed ? 2 * gramBytesOf(input) : 0));
  return residentBytes(source, aimed) + (streams + MASK_SHARE) * source.runSize().weights + sums;
}

/** The inputs of one stage, in as few passes as the memory has room for: all at once, or one by one. */
export function inTurns(source: StatisticsSource, inputs: Input[]): Input[][] {
  return fitsMemory(gatheringBytes(source, inputs)) ? [inputs] : inputs.map((input) => [input]);
}

/** The weight, an earlier result, and the larger of the method's own arrays and those of scoring. */
export function jobBytes({ tensor, chain, previous }: LayerJob): number {
  const weights = tensor.rows * tensor.cols;
  const factored = partsMadeBy(chain).some((part) => part === 'wrappers' || part === 'lowRank');
  const aim = aimingLink(chain) ? 16 * tensor.cols ** 2 + 16 * weights : 0;
  const own = Math.max(costOf(chain, shapeOf(tensor)).bytes, (factored ? 22 : 11) * weights);
  return aim + own + (previous ? 10 : 4) * weights;
}

/** The peak of one pass. */
export function passBytes({ source, cluster }: Workspace, pass: Pass): number {
  const [inputs, aimed] = [inputsOf(pass), isAimed(pass)];
  let held = inputs.length > 0 ? residentBytes(source, aimed) : RUNTIME_BYTES;
  held += sum(inputs, (input) => source.sizeOf(input).finished + (aimed ? 3 * gramBytesOf(input) : 0));
  let peak = inputs.length > 0 ? gatheringBytes(source, inputs, aimed) : held;
  for (const { input, jobs } of cluster ? [] : pass.parts) {
    // The Gram matrix and its factorization stay until the pass ends.
    const gram = input && needOf(jobs[0].chain) === 'gram' ? gramBytesOf(input) : 0;
    if (input && source.sizeOf(input).keptTokens) held += gram;
    peak = Math.max(peak, ...jobs.map((job) => held + jobBytes(job)));
    held += gram;
  }
  return peak;
}

/** About what the cache stores of the job's result; more, where it keeps the mask of an earlier step. */
export function resultBytes({ tensor, chain, previous }: Pick<LayerJob, 'tensor' | 'chain' | 'previous'>): number {
  const parts = partsMadeBy(chain);
  const pattern = chain.find(({ request }) => request.pattern)?.request.pattern;
  const bits = chain.findLast(({ request }) => request.bits)?.request.bits;
  const density = !pattern ? 1 : pattern.kind === 'n:m' ? pattern.keep / pattern.of : 1 - pattern.sparsity;
  const onlyMasks = !previous && needOf(chain) !== 'gram' && parts.every((part) => part === 'mask');
  const valueBits = onlyMasks && ['F16', 'BF16'].includes(tensor.dtype) ? 16 : 32;
  const core = bits && parts.includes('grid') ? 2 ** Math.ceil(Math.log2(bits)) + 1 : density * valueBits;
  const factors = parts.includes('wrappers') || parts.includes('lowRank') ? 2 : 0;
  return (tensor.rows * tensor.cols * (core + factors + (pattern ? 2 : 0))) / 8;
}

/** Whether a step's statistics are stored whole. They may take half of what its results leave of the cache. */
export function isWorthKeeping({ cache, source }: Workspace, passes: readonly Pass[]): boolean {
  const bytes = sum(passes.flatMap(inputsOf), (input) => source.sizeOf(input).finished);
  const room = (cache.limitBytes - sum(passes.flatMap(jobsOf), resultBytes)) / 2;
  const ofDense = passes.every(({ upstream }) => upstream === DENSE);
  return bytes <= (ofDense ? room : Math.min(room, MOST_KEPT_OF_COMPRESSED));
}
