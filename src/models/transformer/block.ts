import type { Graph, Value } from '../../graph/graph';
import type { Tap } from '../network';
import { attend, type Projected } from './attention';
import { LayerBuilder, RESULT, STREAM } from './layers';
import type { Attention, Part, Projection, Transformer } from './spec';

/** The inputs of a block's layers. `outputNorm` stands between a layer and the residual stream, where a model has it. */
const TAPS: readonly { id: string; readers: readonly Projection[]; outputNorm?: Part }[] = [
  { id: 'qkv', readers: ['q', 'k', 'v', 'qkv'] },
  { id: 'o', readers: ['o'], outputNorm: 'attentionOutputNorm' },
  { id: 'up', readers: ['gate', 'up', 'gateUp'] },
  { id: 'down', readers: ['down'], outputNorm: 'feedForwardOutputNorm' },
];

export function tapsOf(model: Transformer, block: number): Tap[] {
  return TAPS.map(({ id, readers, outputNorm }) => ({
    id,
    layers: readers.filter((part) => model.has(part)).map((part) => model.nameOf(`${part}.weight`, block)),
    feedsResidual: outputNorm !== undefined && !model.has(outputNorm),
  }));
}

/** The graph output that holds the stream to which a tap's layer adds. A tap's input is output under its id. */
export function residualOutput(tap: string): Value {
  return `${tap}.residual`;
}

function project(g: LayerBuilder, x: Value): Projected {
  const { width, heads, keyValueHeads, headSize, qkvByHead } = g.model;
  const [queries, keys] = [heads * headSize, keyValueHeads * headSize];
  if (!g.model.has('qkv')) {
    return [g.linear('q', x, queries, width), g.linear('k', x, keys, width), g.linear('v', x, keys, width)];
  }
  const fused = g.linear('qkv', x, queries + 2 * keys, width);
  const [first, size] = qkvByHead ? [headSize, headSize] : [queries, keys];
  const part = (start: number, end: number): Value => g.part(fused, first + 2 * size, start, end);
  return [part(0, first), part(first, first + size), part(first + size, first + 2 * size)];
}

function expand(g: LayerBuilder, x: Value): Value {
  const { width, feedForward } = g.model;
  if (g.model.has('gateUp')) {
    const fused = g.linear('gateUp', x, 2 * feedForward, width);
    const [gate, up] = [0, feedForward].map((start) => g.part(fused, 2 * feedForward, start, start + feedForward));
    return g.activate(gate, up);
  }
  const up = g.linear('up', x, feedForward, width);
  return g.model.has('gate') ? g.activate(g.linear('gate', x, feedForward, width), up) : g.activate(up);
}

/** The outputs are the next stream, the taps and their residuals. */
export function writeBlock(g: LayerBuilder, attendTo: (projected: Projected) => Value): void {
  const { width, feedForward, heads, headSize, normAfterSum, parallel } = g.model;
  const before = (norm: Part, x: Value): Value => (normAfterSum ? x : g.norm(norm, x));
  const after = (norm: Part, x: Value): Value => (normAfterSum ? g.norm(norm, x) : x);
  const tap = (id: string, x: Value, residual?: Value): Value => {
    g.output(id, x);
    if (residual) g.output(residualOutput(id), residual);
    return x;
  };

  const stream = g.input(STREAM, [null, width]);
  const projected = project(g, tap('qkv', before('attentionNorm', stream)));
  const attended = tap('o', attendTo(projected), stream);
  const mixed = g.norm('attentionOutputNorm', g.linear('o', attended, width, heads * headSize));
  const middle = after('attentionNorm', g.add(stream, mixed));

  const expanded = expand(g, tap('up', before('feedForwardNorm', parallel ? stream : middle)));
  const reduced = g.linear('down', tap('down', expanded, middle), width, feedForward);
  g.output(RESULT, after('feedForwardNorm', g.add(middle, g.norm('feedForwardOutputNorm', reduced))));
}

/** One block on windows of `length` tokens. */
export function blockGraph(model: Transformer, attention: Attention, length: number): Graph {
  const g = new LayerBuilder(model);
  writeBlock(g, (projected) => attend(g, projected, attention, length));
  return g;
}
