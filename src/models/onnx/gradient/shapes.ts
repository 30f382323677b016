// Operators that move, repeat or pick entries.
import { range } from '../../../base/range';
import { integer, integers } from '../../../formats/onnx/nodes';
import { DATA_TYPES } from '../../../formats/onnx/proto';
import type { Tape } from '../../../graph/gradient/tape';
import type { Value } from '../../../graph/graph';
import { axesFrom, axisOf, type Lowering, listed, real, type Source, text } from './lowering';

const reshape: Lowering = { settings: [1], write: ({ t, x, dims }) => t.reshape(x, dims) };

function pick(t: Tape, x: Value, axis: number, indices: readonly number[]): Value {
  return t.op('Gather', [x, t.integers(indices)], { axis });
}

function slice(source: Source): Value {
  const { t, x, dims, setting } = source;
  const starts = listed(source, 'starts', 1) ?? [];
  return starts.reduce((sliced, given, index) => {
    const axis = ((listed(source, 'axes', 3)?.[index] ?? index) + dims.length) % dims.length;
    const [size, step] = [t.dims(x)[axis], setting(4)?.[index] ?? 1];
    const start = Math.min(Math.max(given < 0 ? given + size : given, 0), step > 0 ? size : size - 1);
    if (step > 0) return t.stride(sliced, axis, start, dims[axis], step);
    const indices = range(dims[axis]).map((at) => start + at * step);
    return pick(t, sliced, axis, indices);
  }, x);
}

function split(source: Source): Value[] {
  const { t, x, node } = source;
  const axis = axisOf(source, 0);
  const size = t.dims(x)[axis];
  const sizes = listed(source, 'split', 1) ?? node.output.map(() => Math.ceil(size / node.output.length));
  return sizes.map((length, index) => {
    const start = sizes.slice(0, index).reduce((sum, each) => sum + each, 0);
    return t.slice(x, axis, start, Math.min(start + length, size));
  });
}

/** For each mode of Pad, the index inside an axis that one outside it repeats. */
const REPEATS = new Map<string, (at: number, size: number) => number>([
  ['edge', (at, size) => Math.min(Math.max(at, 0), size - 1)],
  ['reflect', (at, size) => size - 1 - Math.abs(size - 1 - (Math.abs(at) % Math.max(1, 2 * size - 2)))],
  ['wrap', (at, size) => ((at % size) + size) % size],
]);

function pad(source: Source): Value {
  const { t, x, node, dims, setting } = source;
  const pads = listed(source, 'pads', 1) ?? [];
  const repeat = REPEATS.get(text(node, 'mode', 'constant'));
  const fill = setting(2)?.[0] ?? real(node, 'value', 0);
  return (setting(3) ?? axesFrom(source, 0)).reduce((whole, named, index, { length }) => {
    const axis = (named + dims.length) % dims.length;
    const [before, after] = [pads[index], pads[index + length]].map((size) => Math.max(0, size));
    const start = before - pads[index];
    const size = dims[axis] - before - after;
    const cropped = t.slice(whole, axis, start, start + size);
    if (before + after === 0 || (!repeat && fill === 0)) return t.pad(cropped, axis, before, after);
    const indices = repeat && range(dims[axis]).map((at) => repeat(at - before, size));
    if (indices) return pick(t, cropped, axis, indices);
    const border = (width: number): Value[] => (width ? [t.filled(t.dims(cropped).with(axis, width), fill)] : []);
    return t.concat([...border(before), cropped, ...border(after)], axis);
  }, x);
}

function gather(op: 'Gather' | 'GatherElements'): Lowering {
  return {
    write(source) {
      const { t, x, inputs } = source;
      const indices = t.op('Cast', [inputs[1]], { to: DATA_TYPES.int64 });
      return t.op(op, [x, indices], { axis: axisOf(source, 0) });
    },
  };
}

function depthToSpace({ t, x, node, dims }: Source): Value {
  const [[samples, , height, width], side] = [t.dims(x), integer(node, 'blocksize', 1)];
  const tiles =
    text(node, 'mode', 'DCR') === 'DCR'
      ? t.transpose(t.reshape(x, [samples, side, side, -1, height, width]), [0, 3, 4, 1, 5, 2])
      : t.transpose(t.reshape(x, [samples, -1, side, side, height, width]), [0, 1, 4, 2, 5, 3]);
  return t.reshape(tiles, dims);
}

function spaceToDepth({ t, x, node, dims }: Source): Value {
  const [[samples, , height, width], side] = [dims, integer(node, 'blocksize', 1)];
  return t.reshape(t.transpose(t.reshape(x, [samples, -1, height, side, width, side]), [0, 3, 5, 1, 2, 4]), dims);
}

function tile({ t, x, setting }: Source): Value {
  return (setting(1) ?? []).reduce((tiled, times, axis) => t.concat(new Array(times).fill(tiled), axis), x);
}

export const SHAPES: Record<string, Lowering> = {
  Reshape: reshape,
  Flatten: reshape,
  Squeeze: reshape,
  Unsqueeze: reshape,
  Expand: { settings: [1], write: ({ t, x, dims }) => t.expand(x, dims) },
  Transpose: {
    write: (source) => source.t.transpose(source.x, integers(source.node, 'perm') ?? axesFrom(source, 0).reverse()),
  },
  Concat: {
    write(source) {
      const { t, inputs } = source;
      // An empty cache of keys is joined to the new ones.
      const filled = inputs.filter((input) => t.count(input) > 0);
      return t.concat(filled, axisOf(source, 0));
    },
  },
  Slice: { settings: [1, 2, 3, 4], write: slice },
  Split: { settings: [1], allOutputs: true, write: split },
  Pad: { settings: [1, 2, 3], write: pad },
  Tile: { settings: [1], write: tile },
  Gather: gather('Gather'),
  GatherElements: gather('GatherElements'),
  DepthToSpace: { write: depthToSpace },
  SpaceToDepth: { write: spaceToDepth },
};
