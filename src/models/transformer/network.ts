import { setImmediate } from 'node:timers/promises';
import { InputError } from '../../base/errors';
import { entryOf } from '../../base/memoized';
import { type InputSpec, type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import type { Graph, Value } from '../../graph/graph';
import { type KernelGraph, KernelRunner } from '../../graph/kernel-runner';
import { runsOnCpu } from '../../graph/provider';
import { SessionCache } from '../../graph/session-cache';
import { type Matrix, stackRows, submatrix } from '../../linalg/matrix';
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
import { entryGraph, imageTokens } from './ends';
import { Exit } from './exit';
import { asMatrix, asTensor, inSession, type Lent, mapped } from './feed';
import { transformerHorizon } from './horizon';
import { blockKernels } from './kernels';
import { RESULT, STREAM } from './layers';
import type { Slot, Transformer } from './spec';
import { Stages } from './stages';

const IMAGE_INPUT = 'pixel_values';
const BATCH_BYTES = 64 * 2 ** 20;
/** A run whose lengths keep changing must not pile up their rotary tables. */
const MOST_KERNEL_GRAPHS = 32;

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
  private readonly backwards = new WeakMap<Wanted, Backward>();
  private readonly stages: Stages;
  private readonly exit: Exit;
  /** About what one token of a batch takes at a block's peak. */
  private readonly tokenBytes: number;

  constructor(private readonly model: Transformer) {
    this.task = model.task;
    this.stages = new Stages(model);
    this.exit = new Exit(model, this.sessions);
    this.input = inputOf(model);
    this.blocks = Array.from({ length: model.blocks }, (_, block) => ({ taps: tapsOf(model, block) }));
    if (model.task === 'language' && model.causal) this.decoder = decoderOf(model, this);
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
    const { [RESULT]: stream } = await inSession(this.sessions, this.model, stage, entering, weights);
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
    const {
      outputs: results,
      frontier = {},
      release,
    } = await this.blockOutputs(block, state, weights, outputs, request.rough);
    const tapped = taps.map(({ id }): [string, Tapped] => [
      id,
      { inputs: [results[id]], residual: results[residualOutput(id)] },
    ]);
    return {
      state: request.advance ? { [STREAM]: asTensor(results[RESULT], state[STREAM].dims) } : undefined,
      underway: { ...mapped(frontier, asTensor), [STREAM]: state[STREAM] },
      tapped: new Map(tapped),
      release: () => release?.([RESULT]),
    };
  }

  output(state: Tensors, weights: Weights, rough = false): AsyncIterable<Matrix> {
    return this.exit.slices(state[STREAM], weights, rough);
  }

  backward(wanted: Wanted): Backward {
    const backward = this.backwards.get(wanted) ?? new TransformerBackward(this, this.stages, wanted);
    this.backwards.set(wanted, backward);
    return backward;
  }

  onlyTokens(state: Tensors, tokens: readonly number[]): Tensors {
    const rows = submatrix(asMatrix(state[STREAM]), tokens, undefined);
    return { [STREAM]: asTensor(rows, [1, rows.rows, rows.cols]) };
  }

  horizon(reach: Reach): Horizon {
    return transformerHorizon(this.stages, reach);
  }

  async release(): Promise<void> {
    this.runner.clear();
    this.exit.release();
    await Promise.all([this.sessions.release(), this.stages.sessions.release()]);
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
  ): Promise<Lent> {
    const { model } = this;
    const [known, length] = [mapped(state, asMatrix), state[STREAM].dims[1]];
    const attention = model.attention(block, length);
    const key = JSON.stringify([attention, length]);
    if (runsOnCpu()) {
      // Timers and sockets, such as a cluster's, get a turn between two batches.
      await setImmediate();
      const graph = entryOf(this.kernelGraphs, key, () => blockKernels(model, attention, length), MOST_KERNEL_GRAPHS);
      const weight = (slot: Value): Matrix => weights(model.nameOf(slot as Slot, block));
      return this.runner.run(graph, { known, outputs, weight, rough, resumable: true });
    }
    const graph = (): Graph => blockGraph(model, attention, length);
    const stage = { key, graph, block, outputs, bytes: known[STREAM].rows * this.tokenBytes };
    return { outputs: await inSession(this.sessions, this.model, stage, asTensor(known[STREAM]), weights) };
  }
}
