// Reads windows one token at a time, and keeps each block's keys and values so that no token is computed twice.
import { memoized } from '../../base/memoized';
import { type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import { prune, type Value } from '../../graph/graph';
import type { SessionCache } from '../../graph/session-cache';
import { copyOf, type Matrix, rowsOf, stackRows } from '../../linalg/matrix';
import type { Network } from '../network';
import { type Projected, rotaryTables, rotated } from './attention';
import { blockGraph } from './block';
import { asMatrix, asTensor, type SlotFeed, slotFeed } from './feed';
import { type LayerBuilder, RESULT, STREAM } from './layers';
import type { Attention, Transformer } from './spec';

/** The past is padded to a multiple of this, since growing it means copying it. */
const GROWTH = 32;
const [KEYS, VALUES, MASK, COS, SIN, KEY, VALUE] = ['keys', 'values', 'mask', 'cos', 'sin', 'key', 'value'];

/** Attention of one new token for each sample. It outputs that token's key and value. */
function attendToPast(g: LayerBuilder, [q, k, v]: Projected, { rotary, scale }: Attention): Value {
  const { heads, keyValueHeads, headSize } = g.model;
  const partners = rotary && g.constant([headSize, headSize], rotaryTables(g.model, rotary, 0).partner);
  const turned = (norm: 'qNorm' | 'kNorm', x: Value): Value => {
    const normed = g.norm(norm, g.reshape(x, [-1, headSize]), headSize);
    return partners ? rotated(g, normed, g.input(COS, [headSize]), g.input(SIN, [headSize]), partners) : normed;
  };
  const queries = g.reshape(turned('qNorm', q), [-1, keyValueHeads, heads / keyValueHeads, headSize]);
  const key = g.reshape(g.scale(turned('kNorm', k), scale), [-1, keyValueHeads, headSize, 1]);
  const value = g.reshape(v, [-1, keyValueHeads, 1, headSize]);
  g.output(KEY, key);
  g.output(VALUE, value);
  const pastScores = g.op('MatMul', [queries, g.input(KEYS, [null, keyValueHeads, headSize, null])]);
  const scores = [g.op('MatMul', [queries, key]), g.add(pastScores, g.input(MASK, [null]))];
  const shares = g.op('Softmax', [g.concat(scores, 3)]);
  const values = g.input(VALUES, [null, keyValueHeads, null, headSize]);
  const past = g.op('MatMul', [g.slice(shares, 3, 1, Number.MAX_SAFE_INTEGER), values]);
  return g.reshape(g.add(past, g.mul(g.slice(shares, 3, 0, 1), value)), [-1, heads * headSize]);
}

/** `data` as runs of `from` values, each padded to `to`. */
function widened(data: Float32Array, runs: number, from: number, to: number): Float32Array {
  const wider = new Float32Array(runs * to);
  for (let run = 0; run < runs; run++) wider.set(data.subarray(run * from, (run + 1) * from), run * to);
  return wider;
}

function tensor(dims: number[], data: Float32Array): Tensor {
  return { type: 'float32', dims, data };
}

/** One block, for `samples` windows that will reach `length` tokens. */
class BlockDecoder {
  private position = 0;
  private room = 0;
  /** [samples, key heads, headSize, room] */
  private keys: Float32Array = new Float32Array();
  /** [samples, key heads, room, headSize] */
  private values: Float32Array = new Float32Array();
  private readonly attention: Attention;
  private readonly key: string;
  private readonly tables = memoized((length: number) => {
    const { rotary } = this.attention;
    return rotary && rotaryTables(this.model, rotary, length);
  });

  constructor(
    private readonly model: Transformer,
    private readonly sessions: SessionCache,
    block: number,
    private readonly samples: number,
    private readonly length: number,
  ) {
    this.attention = model.attention(block, length);
    this.key = JSON.stringify(['decode', this.attention]);
  }

  /** Takes the next token's stream, [samples, width], and gives the stream that leaves the block. */
  async next(stream: Tensor, weight: SlotFeed): Promise<Tensor> {
    const { model, samples, attention, position } = this;
    const { keyValueHeads, headSize } = model;
    const heads = samples * keyValueHeads;
    if (position === this.room) {
      this.room += GROWTH;
      this.keys = widened(this.keys, heads * headSize, position, this.room);
      this.values = widened(this.values, heads, position * headSize, this.room * headSize);
    }
    const { room, keys, values } = this;
    const earliest = Math.max(0, position + 1 - (attention.window ?? this.length));
    const row = (table: Float32Array = new Float32Array()): Tensor =>
      tensor([headSize], table.subarray(position * headSize, (position + 1) * headSize));
    const own: Record<string, Tensor> = {
      [STREAM]: stream,
      [KEYS]: tensor([samples, keyValueHeads, headSize, room], keys),
      [VALUES]: tensor([samples, keyValueHeads, room, headSize], values),
      [MASK]: tensor([room], new Float32Array(room).fill(-Infinity).fill(0, earliest, position)),
      [COS]: row(this.tables(this.length)?.cos),
      [SIN]: row(this.tables(this.length)?.sin),
    };
    const results = await this.sessions.run({
      key: this.key,
      graph: () => prune(blockGraph(model, attention, 1, attendToPast), [RESULT, KEY, VALUE]),
      feed: (input, rank) => own[input] ?? weight(input, rank),
      bytes: 4 * samples * (3 * model.feedForward + 4 * model.heads * this.length),
    });
    const [key, value] = [KEY, VALUE].map((name) => results[name].data as Float32Array);
    for (let at = 0; at < key.length; at++) keys[at * room + position] = key[at];
    for (let head = 0; head < heads; head++) {
      values.set(value.subarray(head * headSize, (head + 1) * headSize), (head * room + position) * headSize);
    }
    this.position++;
    return results[RESULT];
  }
}

export function decoderOf(model: Transformer, network: Network, sessions: SessionCache): Network['decoder'] {
  return (samples, length, weights) => {
    const blocks = network.blocks.map((_, block) => new BlockDecoder(model, sessions, block, samples, length));
    const table = model.has('positions') ? model.nameOf('positions.weight') : undefined;
    // A window of one token is given the first position's row, so the wanted row is put there.
    const positions = table ? copyOf(weights(table)) : undefined;
    const first = model.positionOffset ?? 0;
    let position = first;
    return async (tokens) => {
      if (table) positions?.data.set(rowsOf(weights(table), position, ++position).data, first * positions.cols);
      const batch: Tensors = { [TOKEN_INPUT]: { type: 'int32', dims: [samples, 1], data: tokens } };
      const { [STREAM]: entering } = await network.embed(
        batch,
        (name) => (name === table && positions) || weights(name),
      );
      let stream = asTensor(asMatrix(entering));
      for (const [index, block] of blocks.entries()) stream = await block.next(stream, slotFeed(model, weights, index));
      const slices: Matrix[] = [];
      for await (const slice of network.output({ [STREAM]: { ...stream, dims: entering.dims } }, weights))
        slices.push(copyOf(slice));
      return stackRows(slices);
    };
  };
}
