// Statistics from running the model on calibration data.

import { collectBefore } from '../../base/memory';
import { type Monitor, partOf } from '../../base/monitor';
import type { Tensors } from '../../base/tensor';
import type { Samples } from '../../data/samples';
import { isRounded } from '../../linalg/rounded';
import type { Statistics } from '../../methods/statistics';
import type { Model, ModelTensor } from '../../models/model';
import type { Tapped } from '../../models/network';
import type { Calibration } from '../../protocol/recipe';
import type { Handle } from '../../protocol/reports';
import { type Cache, keyOf } from '../cache';
import { POSITIONS_PER_IMAGE } from '../forward-flops';
import { fingerprintOf } from '../open-models';
import { samplesFor } from '../samples';
import { States } from '../states';
import { Stream } from '../stream';
import type { SampledData, Sampling } from '../training/sampled';
import { DENSE, type Handles, weightsOf } from '../weights';
import { KeptInputs } from './kept-inputs';
import { type Aimed, gramBytesOf, type Input, type InputSize, type RunSize, type StatisticsSource } from './source';
import { AimSum, CHUNK_TOKENS, GramSum } from './sums';

/** Reading a weight for a pass takes as long as this many flops. */
const FLOPS_PER_READ = 400;

/** The share of its time that a pass takes with bfloat16 products. */
const ROUGH_SHARE = 0.75;

interface Place {
  readonly block: number;
  readonly tap: string;
  /** The tap's number in the whole network. */
  readonly order: number;
}

/** A stream, with a name for the results that it has passed through. */
interface Track {
  readonly stream: Stream;
  passed?: string;
  /** The same for its `underway` states, which have reached the tap with this number. */
  within?: { readonly order: number; readonly passed: string };
}

interface Observing {
  readonly residuals: boolean;
  readonly roughFrom: number;
  readonly after?: 'past' | 'underway';
}

export class Calibrator implements StatisticsSource {
  readonly runsModel = true;
  readonly chosen: boolean;
  readonly unavailable?: string;
  readonly sampling?: Sampling;
  private readonly places = new Map<string, Place>();
  private loaded?: Samples;
  private readonly tracks = new Map<'compressed' | 'dense', Track>();

  constructor(
    private readonly model: Model,
    private readonly cache: Cache,
    private readonly calibration: Calibration,
    widened?: SampledData,
  ) {
    this.loaded = widened?.samples;
    this.sampling = widened?.sampling;
    this.chosen = Object.values(calibration).some((value) => value !== undefined);
    this.unavailable = model.cannotRun;
    if (model.cannotRun) return;
    const { blocks, input } = model.network();
    if (input.kind !== 'tokens' && !calibration.path) {
      this.unavailable =
        'This model does not read text, so give it calibration data: a folder of images, .npy or .npz.';
    }
    const taps = blocks.flatMap(({ taps }, block) => taps.map((tap) => ({ block, tap })));
    for (const [order, { block, tap }] of taps.entries()) {
      for (const layer of tap.layers)
        if (!this.places.has(layer)) this.places.set(layer, { block, tap: tap.id, order });
    }
  }

  get samples(): Samples {
    if (!this.loaded) throw new Error('The calibration data has not been read.');
    return this.loaded;
  }

  lacks({ name }: ModelTensor): string | undefined {
    return this.places.has(name) ? undefined : 'calibration does not reach it; use a method that needs only weights';
  }

  async prepare(): Promise<readonly string[]> {
    this.loaded ??= await samplesFor(this.model, this.calibration, 'calibration');
    return this.loaded.warnings;
  }

  inputsOf(layers: readonly ModelTensor[]): Input[] {
    const inputs = new Map<number, Input & { layers: ModelTensor[] }>();
    for (const layer of layers) {
      const place = this.places.get(layer.name);
      if (!place) continue;
      if (!inputs.has(place.order)) inputs.set(place.order, { stage: place.block, id: place.tap, layers: [] });
      inputs.get(place.order)?.layers.push(layer);
    }
    return [...inputs].sort(([a], [b]) => a - b).map(([, input]) => input);
  }

  /** The results that are computed before `limit`. One without a place, such as an embedding, always counts. */
  private upstream(results: Handles, by: 'order' | 'block', limit: number): Handle[] {
    return [...results]
      .filter(([name]) => (this.places.get(name)?.[by] ?? -1) < limit)
      .map(([, handle]) => handle)
      .sort();
  }

  handleOf({ layers }: Input, results: Handles): Handle {
    const { order } = this.places.get(layers[0].name) as Place;
    return keyOf(
      'statistics',
      fingerprintOf(this.model),
      this.samples.fingerprint,
      order,
      this.upstream(results, 'order', order),
    );
  }

  cost(inputs: readonly Input[], from: number): number {
    const [{ stage }] = inputs;
    let flops = 0;
    for (const input of inputs) if (!this.keptTokens(input)) flops += (this.tokens * gramBytesOf(input)) / 4;
    for (const [name, { block }] of this.places) {
      const { rows, cols } = this.model.tensor(name);
      if (block >= from && block <= stage) flops += rows * cols * (2 * this.tokens + FLOPS_PER_READ);
    }
    return flops;
  }

  aimedCost(inputs: readonly Input[], from: number): number {
    const [{ stage, layers }] = inputs;
    if (inputs.length > 1 || layers[0].block === undefined) return 2 * this.cost(inputs, from);
    // A transformer goes on from the input before, so both streams run only these layers, and any block skipped.
    const skipped = stage > from + 1 ? this.cost([{ ...inputs[0], stage: stage - 1 }], from + 1) : 0;
    const { cols } = layers[0];
    const products = this.tokens * cols * (4 * cols + 4 * layers.reduce((sum, { rows }) => sum + rows, 0));
    return 2 * skipped + (isRounded(cols) ? ROUGH_SHARE : 1) * products;
  }

  get tokens(): number {
    return this.samples.count * (this.samples.length ?? POSITIONS_PER_IMAGE);
  }

  /** A layer of a transformer sees each token once. The choice does not follow the memory limit, so no result does. */
  private keptTokens({ layers: [{ cols, block }] }: Input): number | undefined {
    return this.samples.length && block !== undefined && 2 * this.tokens <= cols ? this.tokens : undefined;
  }

  sizeOf(input: Input): InputSize {
    const keptTokens = this.keptTokens(input);
    const [{ groups, cols }] = input.layers;
    const finished = keptTokens ? 4 * keptTokens * cols : gramBytesOf(input);
    const inFloat64 = !keptTokens && this.tokens > CHUNK_TOKENS;
    const gathering = finished * (keptTokens ? 2 : inFloat64 ? 3 : 1);
    return { keptTokens, finished, gathering, largestArray: finished / groups };
  }

  runSize(): RunSize {
    const network = this.model.network();
    const blocks = network.blocks.map(() => 0);
    let [width, widest] = [0, 0];
    for (const [name, { block }] of this.places) {
      const { rows, cols } = this.model.tensor(name);
      blocks[block] += rows * cols;
      width = Math.max(width, Math.min(rows, cols));
      widest = Math.max(widest, rows, cols);
    }
    const { count, length } = this.samples;
    const batchTokens = (this.tokens / count) * Math.min(count, network.batchSize(length));
    return {
      weights: 4 * Math.max(0, ...blocks),
      batch: 4 * batchTokens * (3 * widest + 11 * width),
      states: 4 * this.tokens * width,
    };
  }

  /**
   * Behind a compressed block, activations are far from the dense ones anyway, so bfloat16 loses nothing there. Up to
   * it they stay exact, and equal the dense model's statistics, whose keys they share.
   */
  private roughFrom(results: Handles): number {
    return [...results.keys()].reduce(
      (first, name) => Math.min(first, (this.places.get(name)?.block ?? -1) + 1),
      Infinity,
    );
  }

  /**
   * Each batch's taps at the inputs' block. To save a pass, the stream can then move `past` the block, or stay `underway`
   * in it for the next input.
   */
  private async *observe(
    name: 'compressed' | 'dense',
    inputs: readonly Input[],
    results: Handles,
    { residuals, roughFrom, after }: Observing,
    monitor: Monitor,
  ): AsyncGenerator<Tapped[], void> {
    const [{ stage, layers }] = inputs;
    const { order } = this.places.get(layers[0].name) as Place;
    const passedBy = (block: number): string =>
      [Math.min(roughFrom, block + 1), this.upstream(results, 'block', block)].join();
    const passedUpTo = (tap: number): string => this.upstream(results, 'order', tap).join();
    let track = this.tracks.get(name);
    if (!track || track.passed !== passedBy(track.stream.position)) {
      track = { stream: new Stream(this.model, this.cache, this.samples) };
      this.tracks.set(name, track);
    }
    const { stream, within } = track;
    if (within && (within.order > order || within.passed !== passedUpTo(within.order))) stream.underway = undefined;
    track.passed = undefined;
    stream.roughFrom = roughFrom;
    const blocks = stage - (stream.position > stage ? 0 : Math.max(stream.position, 0));
    const approach = blocks / (blocks + 1.5);
    await stream.advanceTo(stage, results, partOf(monitor, 0, approach));
    const weights = weightsOf(this.model, this.cache, results);
    const request = {
      taps: inputs.map(({ id }) => id),
      residuals,
      advance: after === 'past',
      rough: stage >= roughFrom,
    };
    const entering = stream.underway ?? stream.states;
    stream.underway = after === 'underway' ? (stream.underway ?? new States(this.cache.folder)) : undefined;
    for (const [index, state] of entering.entries()) {
      monitor.progress(approach + ((1 - approach) * index) / stream.states.length);
      const output = await this.model.network().runBlock(stage, state, weights, request);
      if (request.advance) stream.states.set(index, output.state as Tensors);
      stream.underway?.set(index, output.underway ?? state);
      yield inputs.map(({ id }) => output.tapped.get(id) as Tapped);
      if (!stream.underway) output.release?.();
    }
    if (request.advance) stream.position++;
    track.passed = passedBy(stream.position);
    track.within = { order, passed: passedUpTo(order) };
  }

  private sumsFor(inputs: readonly Input[], rough: boolean): (GramSum | KeptInputs)[][] {
    collectBefore(inputs.reduce((sum, input) => sum + this.sizeOf(input).gathering, 0));
    return inputs.map((input) =>
      perGroup<GramSum | KeptInputs>(input, this.keptTokens(input) ? KeptInputs : GramSum, rough),
    );
  }

  async gather(inputs: readonly Input[], results: Handles, monitor: Monitor): Promise<Statistics[][]> {
    const roughFrom = this.roughFrom(results);
    const sums = this.sumsFor(inputs, inputs[0].stage >= roughFrom);
    // A pass over the dense model is never run again with other weights, so it goes on once a block is finished.
    const lastTap = this.model.network().blocks[inputs[0].stage].taps.at(-1);
    const goesOn = results === DENSE && inputs.some(({ id }) => id === lastTap?.id);
    const options: Observing = { residuals: false, roughFrom, after: goesOn ? 'past' : undefined };
    for await (const batch of this.observe('compressed', inputs, results, options, monitor)) {
      for (const [at, tapped] of batch.entries())
        for (const [group, x] of tapped.inputs.entries()) sums[at][group].add(x);
    }
    return sums.map((groups) => groups.map((sum) => sum.finish(this.samples.count)));
  }

  async gatherAimed(
    inputs: readonly Input[],
    results: Handles,
    residuals: boolean,
    monitor: Monitor,
  ): Promise<Aimed[]> {
    const roughFrom = this.roughFrom(results);
    const rough = inputs[0].stage >= roughFrom;
    const [grams, aims] = [this.sumsFor(inputs, rough), inputs.map((input) => perGroup(input, AimSum, rough))];
    const options: Observing = { residuals, roughFrom, after: inputs.length === 1 ? 'underway' : undefined };
    const denseBatches = this.observe('dense', inputs, DENSE, options, {
      ...monitor,
      progress: () => monitor.progress(0),
    });
    for await (const batch of this.observe('compressed', inputs, results, options, monitor)) {
      const dense = (await denseBatches.next()).value as Tapped[];
      for (const [at, { inputs: groups, residual }] of batch.entries()) {
        for (const [group, input] of groups.entries()) {
          grams[at][group].add(input);
          aims[at][group].add({ input: dense[at].inputs[group], residual: dense[at].residual }, { input, residual });
        }
      }
    }
    await denseBatches.next();
    const { count } = this.samples;
    return grams.map((groups, at) => {
      const statistics = groups.map((sum) => sum.finish(count));
      return { statistics, aims: aims[at].map((sum, group) => sum.finish(statistics[group], count)) };
    });
  }
}

function perGroup<Sum>(
  { layers: [{ name, cols, groups }] }: Input,
  Sum: new (layer: string, width: number, rough: boolean) => Sum,
  rough: boolean,
): Sum[] {
  return Array.from({ length: groups }, () => new Sum(name, cols, rough));
}
