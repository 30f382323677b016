import { setImmediate } from 'node:timers/promises';
import { InputError } from '../../base/errors';
import { entryOf, memoized } from '../../base/memoized';
import { type InputSpec, type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import { type Graph, prune, type Value } from '../../graph/graph';
import { type KernelGraph, type KernelResult, KernelRunner, type Matrices } from '../../graph/kernel-runner';
import { runsOnCpu } from '../../graph/provider';
import { type GraphRun, SessionCache } from '../../graph/session-cache';
import { type Matrix, rowsOf, stackRows, submatrix } from '../../linalg/matrix';
import type {
  Backward,
  Block,
  BlockOutput,
  BlockRequest,
  Horizon,
  Network,
  Reach,
  Tapped,
  Wanted,
  Weights,
} from '../network';
import { QUERY_RUN } from './attention';
import { TransformerBackward } from './backward';
import { blockGraph, residualOutput, tapsOf } from './block';
import { decoderOf } from './decoder';
import { entryGraph, exitGraph, imageTokens } from './ends';
import { asMatrix, asTensor, slotFeed } from './feed';
import { logitsInParts } from './head-parts';
import { transformerHorizon } from './horizon';
import { blockKernels } from './kernels';
import { RESULT, STREAM } from './layers';
import type { Slot, Transformer } from './spec';
import { Stages } from './stages';

const IMAGE_INPUT = 'pixel_values';
const BATCH_BYTES = 64 * 2 ** 20;
const SLICE_BYTES = 64 * 2 ** 20;
// A product repacks the whole head, which fewer rows would not pay for.
const LEAST_SLICE_ROWS = 128;
/** A run whose lengths keep changing must not pile up their rotary tables. */
const MOST_KERNEL_GRAPHS = 32;

interface Stage extends Pick<GraphRun, 'key' | 'bytes'> {
  graph(): Graph;
  readonly block?: number;
  readonly outputs?: readonly Value[];
}

function mapped<From, To>(values: Readonly<Record<string, From>>, convert: (value: From) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(values).map(([name, value]) => [name, convert(value)]));
}

function inputOf(model: Transformer): InputSpec {
  const { input } = model;
  if ('vocabulary' in input) return { kind: 'tokens', ...input, contextIsLimit: model.has('positions') };
  const dims = [null, input.channels, ...input.size];
  return { kind: 'tensors', inputs: [{ name: IMAGE_INPUT, type: 'float32', dims }] };
}

/** Runs a transformer. Its state is the residual stream, [samples, length, width]. */
export class TransformerNetwork implements Network {
  readonly task: Network['task'];
  readonly input: InputSpec;
  readonly blocks: readonly Block[];
  readonly decoder: Network['decoder'];
  private readonly sessions = new SessionCache();
  private readonly runner = new KernelRunner();
  private readonly kernelGraphs = new Map<string, KernelGraph>();
  private readonly stages: Stages;
  /** About what one token of a batch takes at a block's peak. */
  private readonly tokenBytes: number;

  constructor(private readonly model: Transformer) {
    this.task = model.task;
    this.stages = new Stages(model);
    this.input = inputOf(model);
    this.blocks = Array.from({ length: model.blocks }, (_, block) => ({ taps: tapsOf(model, block) }));
    if (model.task === 'language' && model.causal) this.decoder = decoderOf(model, this, this.sessions);
    this.tokenBytes = 4 * (3 * model.feedForward + 8 * model.width + 3 * model.heads * QUERY_RUN);
  }

  batchSize(length?: number): number {
    const { input } = this.model;
    const tokens = 'patch' in input ? imageTokens(input) : (length ?? input.context);
    return Math.max(1, Math.floor(BATCH_BYTES / (tokens * this.tokenBytes)));
  }

  async embed(batch: Tensors, weights: Weights): Promise<Tensors> {
    const { input, width } = this.model;
    const fed = batch['patch' in input ? IMAGE_INPUT : TOKEN_INPUT];
    const length = 'patch' in input ? imageTokens(input) : fed.dims[1];
    const entering = this.entering(batch, weights);
    const stage = {
      key: `entry ${length}`,
      graph: () => entryGraph(this.model, length),
      bytes: 6 * entering.data.byteLength,
    };
    const { [RESULT]: stream } = await this.inSession(stage, entering, weights);
    return { [STREAM]: asTensor(stream, [fed.dims[0], length, width]) };
  }

  /** What the graph before the first block takes: the images, or the tokens' rows of the embedding table. */
  entering(batch: Tensors, weights: Weights): Tensor {
    const { input } = this.model;
    return 'patch' in input
      ? this.checkedImages(batch[IMAGE_INPUT], [input.channels, ...input.size])
      : this.gather(batch[TOKEN_INPUT], input.context, weights);
  }

  async runBlock(block: number, state: Tensors, weights: Weights, request: BlockRequest): Promise<BlockOutput> {
    const taps = this.blocks[block].taps.filter(({ id }) => request.taps.includes(id));
    const outputs = [
      ...taps.map(({ id }) => id),
      ...taps.filter((tap) => request.residuals && tap.feedsResidual).map(({ id }) => residualOutput(id)),
      ...(request.advance ? [RESULT] : []),
    ];
    if (outputs.length === 0) return { tapped: new Map() };
    const { outputs: results, frontier } = await this.blockOutputs(block, state, weights, outputs, request.rough);
    const tapped = taps.map(({ id }): [string, Tapped] => [
      id,
      { inputs: [results[id]], residual: results[residualOutput(id)] },
    ]);
    return {
      state: request.advance ? { [STREAM]: asTensor(results[RESULT], state[STREAM].dims) } : undefined,
      underway: { ...mapped(frontier, asTensor), [STREAM]: state[STREAM] },
      tapped: new Map(tapped),
    };
  }

  async *output(state: Tensors, weights: Weights): AsyncIterable<Matrix> {
    const { input, width, task } = this.model;
    const [samples, length] = state[STREAM].dims;
    const stream = asMatrix(state[STREAM]);
    const firstTokens = Array.from({ length: samples }, (_, sample) => sample * length);
    const rows = task === 'classifier' ? submatrix(stream, firstTokens, undefined) : stream;
    const rowBytes = 4 * (task === 'language' && 'vocabulary' in input ? input.vocabulary : width);
    const slices = Math.ceil(rows.rows / Math.max(LEAST_SLICE_ROWS, SLICE_BYTES / rowBytes));
    const step = Math.ceil(rows.rows / slices);
    const headName = task === 'language' ? this.model.nameOf('head.weight') : undefined;
    const head = headName === undefined ? undefined : weights.onDisk?.(headName);
    const stage = {
      key: head ? 'exit in parts' : 'exit',
      graph: () => exitGraph(this.model, !head),
      bytes: 2 * step * rowBytes,
    };
    // The head is a model's largest tensor, so it is asked for once and not once a slice.
    const heldWeights = memoized(weights);
    for (let start = 0; start < rows.rows; start += step) {
      const slice = rowsOf(rows, start, Math.min(start + step, rows.rows));
      const logitsOf = async (given: Weights): Promise<Matrix> =>
        (await this.inSession(stage, asTensor(slice), given))[RESULT];
      yield await (head
        ? logitsInParts(slice.rows, head, (part, first) => logitsOf(this.withHeadRows(heldWeights, part, first)))
        : logitsOf(heldWeights));
    }
  }

  backward(wanted: Wanted): Backward {
    return new TransformerBackward(this, this.stages, wanted);
  }

  onlyTokens(state: Tensors, tokens: readonly number[]): Tensors {
    const rows = submatrix(asMatrix(state[STREAM]), tokens, undefined);
    return { [STREAM]: asTensor(rows, [1, rows.rows, rows.cols]) };
  }

  horizon(reach: Reach): Horizon {
    return transformerHorizon(this.stages, reach);
  }

  async release(): Promise<void> {
    this.runner.release();
    await Promise.all([this.sessions.release(), this.stages.sessions.release()]);
  }

  /** The weights, with the head and its bias cut to the rows of `part`, which begins at row `first`. */
  private withHeadRows(weights: Weights, part: Matrix, first: number): Weights {
    const bias = this.model.biased.includes('head') ? this.model.nameOf('head.bias') : undefined;
    return (name) => {
      if (name === bias)
        return { rows: 1, cols: part.rows, data: weights(name).data.subarray(first, first + part.rows) };
      return name === this.model.nameOf('head.weight') ? part : weights(name);
    };
  }

  private checkedImages(images: Tensor, expected: readonly number[]): Tensor {
    const given = images.dims.slice(1);
    if (given.join() === expected.join()) return images;
    throw new InputError(`The model takes images of ${expected.join(' × ')}, not of ${given.join(' × ')}.`);
  }

  /** The tokens' rows of the embedding table. */
  private gather(tokens: Tensor, context: number, weights: Weights): Tensor {
    if (this.model.has('positions') && tokens.dims[1] > context) {
      throw new InputError(`The model has ${context} positions, too few for windows of ${tokens.dims[1]} tokens.`);
    }
    const name = this.model.nameOf('embedding.weight');
    const table = weights.onDisk?.(name) ?? weights(name);
    const ids = Array.from(tokens.data as ArrayLike<number | bigint>, Number);
    const unknown = ids.find((id) => !(id >= 0 && id < table.rows));
    if (unknown !== undefined) {
      throw new InputError(
        `Token ${unknown} is outside the model's vocabulary of ${table.rows}. Is this its tokenizer?`,
      );
    }
    return asTensor(
      'read' in table ? stackRows(ids.map((id) => table.read(id, id + 1))) : submatrix(table, ids, undefined),
    );
  }

  /** On the CPU a block runs on the addon's kernels, and with another provider on ONNX Runtime. */
  private async blockOutputs(
    block: number,
    state: Tensors,
    weights: Weights,
    outputs: readonly Value[],
    rough?: boolean,
  ): Promise<KernelResult> {
    const { model } = this;
    const [known, length] = [mapped(state, asMatrix), state[STREAM].dims[1]];
    const attention = model.attention(block, length);
    const key = JSON.stringify([attention, length]);
    if (runsOnCpu()) {
      // Timers and sockets, such as a cluster's, get a turn between two batches.
      await setImmediate();
      const graph = entryOf(this.kernelGraphs, key, () => blockKernels(model, attention, length), MOST_KERNEL_GRAPHS);
      const weight = (slot: Value): Matrix => weights(model.nameOf(slot as Slot, block));
      return this.runner.run(graph, { known, outputs, weight, rough });
    }
    const graph = (): Graph => blockGraph(model, attention, length);
    const stage = { key, graph, block, outputs, bytes: known[STREAM].rows * this.tokenBytes };
    return { outputs: await this.inSession(stage, asTensor(known[STREAM]), weights), frontier: {} };
  }

  private async inSession(stage: Stage, entering: Tensor, weights: Weights): Promise<Matrices> {
    const { key, graph, block, bytes, outputs = [RESULT] } = stage;
    const weight = slotFeed(this.model, weights, block);
    const feed = (input: string, rank: number): Tensor => (input === STREAM ? entering : weight(input, rank));
    const run = { key: `${key} ${outputs}`, graph: () => prune(graph(), outputs), bytes, feed };
    return mapped(await this.sessions.run(run), asMatrix);
  }
}
