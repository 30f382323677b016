import type { Value } from '../../graph/graph';
import type { Angles } from '../../linalg/forward';
import { zeros } from '../../linalg/matrix';
import type { LayerBuilder } from './layers';
import type { Attention, Rotary, Spec } from './spec';

/**
 * Queries are taken up to this many positions at a time, each run against the keys that it can see. That skips most of
 * the masked scores, which the fused operators compute, and keeps memory linear in the length.
 */
export const QUERY_RUN = 128;
/** A short window still makes this many runs, of no fewer positions than the second figure. */
const [LEAST_RUNS, SHORTEST_RUN] = [4, 32];

/** Each is [tokens, heads · headSize], with the heads of its own kind. */
export type Projected = readonly [q: Value, k: Value, v: Value];

interface RotaryTables {
  /** [length, headSize], as is `sin`. */
  readonly cos: Float32Array;
  readonly sin: Float32Array;
  /** [headSize, headSize] */
  readonly partner: Float32Array;
}

export function anglesOf({ frequencies, gain }: Rotary, length: number): Angles {
  const [cos, sin] = [zeros(length, frequencies.length), zeros(length, frequencies.length)];
  for (let at = 0; at < cos.data.length; at++) {
    const angle = Math.floor(at / cos.cols) * frequencies[at % cos.cols];
    [cos.data[at], sin.data[at]] = [gain * Math.cos(angle), gain * Math.sin(angle)];
  }
  return { cos, sin };
}

function rotaryTables(model: Spec, rotary: Rotary, length: number): RotaryTables {
  const { headSize, interleavedRotary } = model;
  const [angles, pairs] = [anglesOf(rotary, length), rotary.frequencies.length];
  const cos = new Float32Array(length * headSize).fill(1);
  const sin = new Float32Array(length * headSize);
  // One product serves both row orders and a partial rotation.
  const partner = new Float32Array(headSize * headSize);
  for (let pair = 0; pair < pairs; pair++) {
    const [a, b] = interleavedRotary ? [2 * pair, 2 * pair + 1] : [pair, pair + pairs];
    partner[b * headSize + a] = -1;
    partner[a * headSize + b] = 1;
    for (let position = 0, row = 0; position < length; position++, row += headSize) {
      cos[row + a] = cos[row + b] = angles.cos.data[position * pairs + pair];
      sin[row + a] = sin[row + b] = angles.sin.data[position * pairs + pair];
    }
  }
  return { cos, sin, partner };
}

/** x · cos + partner(x) · sin (Su et al. 2021, equation 34), for x of [samples, length, heads, headSize]. */
function rotation(g: LayerBuilder, rotary: Rotary, length: number): (x: Value) => Value {
  const { headSize } = g.model;
  const { cos, sin, partner } = rotaryTables(g.model, rotary, length);
  const [cosines, sines] = [cos, sin].map((table) => g.constant([length, 1, headSize], table));
  const partners = g.constant([headSize, headSize], partner);
  return (x) => g.add(g.mul(x, cosines), g.mul(g.op('MatMul', [x, partners]), sines));
}

/**
 * [run · group, keys]: 0 where a query sees a key and -∞ where it does not. The last `run` keys are the queries' own
 * positions. Only the distance matters, so every run's mask is a slice of this one.
 */
function causalMask(g: LayerBuilder, run: number, group: number, keys: number, window: number): Value {
  const mask = new Float32Array(run * group * keys).fill(-Infinity);
  for (let row = 0; row < run * group; row++) {
    const own = keys - run + Math.floor(row / group);
    mask.fill(0, row * keys + Math.max(0, own - window + 1), row * keys + own + 1);
  }
  return g.constant([run * group, keys], mask);
}

/** The values that each token attends to, [tokens, heads · headSize]. */
export function attend(g: LayerBuilder, [q, k, v]: Projected, attention: Attention, length: number): Value {
  const { heads, keyValueHeads, headSize, causal } = g.model;
  const group = heads / keyValueHeads;
  const rotate = attention.rotary ? rotation(g, attention.rotary, length) : (x: Value): Value => x;
  const split = (x: Value, count: number): Value => g.reshape(x, [-1, length, count, headSize]);
  const rotatedQueries = rotate(g.norm('qNorm', split(q, heads), headSize));
  const rotatedKeys = rotate(g.norm('kNorm', split(k, keyValueHeads), headSize));

  // The heads that share a key head become more rows of one product, so keys and values are never repeated.
  const grouped = g.transpose(g.reshape(rotatedQueries, [-1, length, keyValueHeads, group * headSize]), [0, 2, 1, 3]);
  const queries = g.reshape(grouped, [-1, keyValueHeads, length * group, headSize]);
  const keys = g.transpose(g.scale(rotatedKeys, attention.scale), [0, 2, 3, 1]); // [samples, heads, headSize, length]
  const values = g.transpose(split(v, keyValueHeads), [0, 2, 1, 3]); // [samples, heads, length, headSize]

  const run = Math.min(QUERY_RUN, length, causal ? Math.max(SHORTEST_RUN, Math.ceil(length / LEAST_RUNS)) : length);
  const window = Math.min(attention.window ?? length, length);
  const maskKeys = window - 1 + run;
  const mask = causal ? causalMask(g, run, group, maskKeys, window) : undefined;
  const runs: Value[] = [];
  for (let start = 0; start < length; start += run) {
    const end = Math.min(start + run, length);
    const [from, to] = mask ? [Math.max(0, start - window + 1), end] : [0, length];
    let scores = g.op('MatMul', [g.slice(queries, 2, start * group, end * group), g.slice(keys, 3, from, to)]);
    if (mask) {
      const shift = window - 1 - start;
      scores = g.add(scores, g.slice(g.slice(mask, 1, from + shift, to + shift), 0, 0, (end - start) * group));
    }
    runs.push(g.op('MatMul', [g.op('Softmax', [scores]), g.slice(values, 2, from, to)]));
  }
  const attended = g.reshape(g.concat(runs, 2), [-1, keyValueHeads, length, group * headSize]);
  return g.reshape(g.transpose(attended, [0, 2, 1, 3]), [-1, heads * headSize]);
}
