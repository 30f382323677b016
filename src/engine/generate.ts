// Text from a language model, token by token. There is no key-value cache: each token runs the whole window again.
import { InputError } from '../base/errors';
import { type Monitor, partOf } from '../base/monitor';
import { Random } from '../base/random';
import { type InputSpec, TOKEN_INPUT } from '../base/tensor';
import { logSumExp } from '../linalg/logits';
import { copyOf, type Matrix, rowsOf, stackRows, submatrix } from '../linalg/matrix';
import type { Model } from '../models/model';
import type { Network, Weights } from '../models/network';

const SHORTEST_WINDOW = 16;

type TokenInput = Extract<InputSpec, { kind: 'tokens' }>;

/** 16, 24, 32, 48, 64, 96 and so on, since each length takes sessions of its own. No token sees the padding after it. */
export function paddedWindow(length: number, { context, fixedLength }: TokenInput): number {
  const power = 2 ** Math.ceil(Math.log2(Math.max(SHORTEST_WINDOW, length)));
  const padded = power > SHORTEST_WINDOW && length <= 0.75 * power ? 0.75 * power : power;
  return fixedLength ? context : Math.min(padded, context);
}

/** The logits that follow the tokens at [window, position], a row for each. */
export type LogitsAt = (places: readonly (readonly [number, number])[]) => Promise<Matrix>;

export class LanguageModel {
  readonly network: Network;
  readonly input: TokenInput;

  constructor(
    model: Model,
    private readonly weights: Weights,
  ) {
    this.network = model.network();
    const { task, input } = this.network;
    if (task !== 'language' || input.kind !== 'tokens')
      throw new InputError(`${model.checkpoint.path} is not a language model, so it cannot continue a text.`);
    this.input = input;
  }

  /** Runs windows, which may differ in length, through the blocks as one batch. */
  async read(windows: readonly (readonly number[])[], monitor: Monitor): Promise<LogitsAt> {
    const { network, weights, input } = this;
    const longest = Math.max(...windows.map((window) => window.length));
    if (longest > input.context)
      throw new InputError(`The model's context of ${input.context} tokens is too short for ${longest}.`);
    const length = paddedWindow(longest, input);
    const data = new BigInt64Array(windows.length * length);
    for (const [index, window] of windows.entries()) data.set(window.map(BigInt), index * length);
    let state = await network.embed(
      { [TOKEN_INPUT]: { type: 'int64', dims: [windows.length, length], data } },
      weights,
    );
    for (const block of network.blocks.keys()) {
      monitor.progress(block / network.blocks.length);
      state = (await network.runBlock(block, state, weights, { taps: [], advance: true })).state ?? state;
    }
    return async (places) => {
      const rows = places.map(([window, position]) => window * length + position);
      const slices: Matrix[] = [];
      for await (const slice of network.output(network.onlyTokens?.(state, rows) ?? state, weights))
        slices.push(copyOf(slice));
      return network.onlyTokens ? stackRows(slices) : submatrix(stackRows(slices), rows, undefined);
    };
  }
}

export interface Sampling {
  /** How many tokens to add. */
  readonly tokens: number;
  /** Without it, or at 0, the likeliest token is taken. */
  readonly temperature?: number;
  readonly seed?: number;
}

/** Draws a token from one row of logits, which it writes over. */
export function chooseToken(logits: Matrix, temperature: number, random: Random): number {
  const { data } = logits;
  if (temperature > 0 && temperature !== 1) for (let id = 0; id < data.length; id++) data[id] /= temperature;
  const [partition] = logSumExp(logits);
  if (!Number.isFinite(partition)) throw new InputError("The model's output holds NaN, so it cannot continue a text.");
  let [best, left] = [0, random.uniform()];
  for (let id = 0; id < data.length; id++) {
    if (data[id] > data[best]) best = id;
    if (temperature > 0) left -= Math.exp(data[id] - partition);
    if (left < 0) return id;
  }
  return best;
}

/** Continues each window, which must not be empty, and yields the next token of every one in turn. */
export async function* generate(
  language: LanguageModel,
  prompts: readonly ArrayLike<number>[],
  { tokens, temperature = 0, seed = 0 }: Sampling,
  monitor: Monitor,
): AsyncGenerator<number[]> {
  const windows = prompts.map((prompt) => Array.from(prompt));
  const random = new Random(seed);
  for (let step = 0; step < tokens; step++) {
    const longest = Math.max(...windows.map((window) => window.length));
    const size = language.network.batchSize(paddedWindow(longest, language.input));
    const next: number[] = [];
    for (let first = 0; first < windows.length; first += size) {
      const batch = windows.slice(first, first + size);
      const [from, to] = [first, first + batch.length].map((done) => (step + done / windows.length) / tokens);
      const logitsAt = await language.read(batch, partOf(monitor, from, to));
      const logits = await logitsAt(batch.map((window, index) => [index, window.length - 1]));
      next.push(...batch.map((_, row) => chooseToken(rowsOf(logits, row, row + 1), temperature, random)));
    }
    for (const [index, id] of next.entries()) windows[index].push(id);
    yield next;
  }
}
