// The graphs before the first block and after the last.
import type { Graph, Value } from '../../graph/graph';
import { LayerBuilder, RESULT, STREAM } from './layers';
import type { Image, Transformer } from './spec';

/** An image's tokens: the class token and the patches. */
export function imageTokens({ size, patch }: Image): number {
  return 1 + Math.floor(size[0] / patch[0]) * Math.floor(size[1] / patch[1]);
}

/** Pixels [samples, channels, height, width] to [samples, tokens, width]. */
function embedPatches(g: LayerBuilder, image: Image): Value {
  const { width } = g.model;
  const { channels, size, patch } = image;
  const [down, across] = [0, 1].map((axis) => Math.floor(size[axis] / patch[axis]));
  const pixels = g.input(STREAM, [null, channels, ...size]);
  const cropped = g.slice(g.slice(pixels, 2, 0, down * patch[0]), 3, 0, across * patch[1]);
  const tiles = g.transpose(g.reshape(cropped, [-1, channels, down, patch[0], across, patch[1]]), [0, 2, 4, 1, 3, 5]);
  const inputs = channels * patch[0] * patch[1];
  const patches = g.reshape(g.linear('patches', g.reshape(tiles, [-1, inputs]), width, inputs), [
    -1,
    down * across,
    width,
  ]);
  // Adding to zeros repeats the class token for each sample, with no operator that reads a shape.
  const classToken = g.add(g.scale(g.slice(patches, 1, 0, 1), 0), g.weight('classToken.weight', width));
  return g.concat([classToken, patches], 1);
}

/** Rows of the embedding table to [samples, length, width]. */
function embedRows(g: LayerBuilder, length: number): Value {
  const { width, embeddingWidth = width, embeddingScale = 1 } = g.model;
  const rows = g.scale(g.input(STREAM, [null, embeddingWidth]), embeddingScale);
  const projected = g.model.has('projectIn') ? g.linear('projectIn', rows, width, embeddingWidth) : rows;
  return g.reshape(projected, [-1, length, width]);
}

/** From pixels, or from the tokens' rows of the embedding table, to the first block's stream. */
export function entryGraph(model: Transformer, length: number): Graph {
  const { width, input, positionOffset = 0 } = model;
  const g = new LayerBuilder(model);
  let x = 'patch' in input ? embedPatches(g, input) : embedRows(g, length);
  if (model.has('positions')) {
    const count = 'patch' in input ? imageTokens(input) : input.context;
    const table = g.weight('positions.weight', positionOffset + count, width);
    x = g.add(x, g.slice(table, 0, positionOffset, positionOffset + length));
  }
  if (model.has('tokenTypes')) x = g.add(x, g.slice(g.weight('tokenTypes.weight', null, width), 0, 0, 1));
  g.output(RESULT, g.norm('embeddingNorm', g.reshape(x, [-1, width])));
  return g;
}

/** From the last block's stream to logits or features, row by row. A classifier is given each sample's first token. */
export function writeExit<Builder extends LayerBuilder>(g: Builder, wholeHead = true): Builder {
  const { model } = g;
  const { width, embeddingWidth = width, input, task, logitCap } = model;
  let x = g.norm('finalNorm', g.input(STREAM, [null, width]));
  if (model.has('projectOut')) x = g.linear('projectOut', x, embeddingWidth, width);
  if (task === 'classifier' && model.has('pooler')) x = g.op('Tanh', [g.linear('pooler', x, width, width)]);
  if (task !== 'encoder') {
    x = g.linear(
      'head',
      x,
      wholeHead && task === 'language' && 'vocabulary' in input ? input.vocabulary : null,
      embeddingWidth,
    );
    if (logitCap) x = g.scale(g.op('Tanh', [g.scale(x, 1 / logitCap)]), logitCap);
  }
  g.output(RESULT, x);
  return g;
}

export function exitGraph(model: Transformer, wholeHead = true): Graph {
  return writeExit(new LayerBuilder(model), wholeHead);
}
