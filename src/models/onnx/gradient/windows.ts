// Convolutions and pooling.
import { range } from '../../../base/range';
import { attribute, integer, integers } from '../../../formats/onnx/nodes';
import { countOf } from '../../../formats/storage-types';
import { reachOf, windowAttributes } from '../../../graph/gradient/convolution';
import type { Dims } from '../../../graph/gradient/tape';
import type { Value } from '../../../graph/graph';
import type { Axis } from '../../../linalg/unfold';
import { axesOf } from '../taps';
import { axesFrom, type Lowering, type Source, text } from './lowering';

/** A vector of one value for each channel, in the shape in which it broadcasts over the node's first input. */
export function perChannel({ t, x }: Source, vector: Value): Value {
  return t.reshape(vector, [-1, ...t.dims(x).slice(2).fill(1)]);
}

function windowOf({ t, x, node }: Source, kernel: Dims = integers(node, 'kernel_shape') ?? []): Axis[] {
  return axesOf(node, kernel, t.dims(x).slice(2));
}

/** With the padding that the last window needs, where `ceil_mode` lets it hang over the edge. */
function overhanging({ dims }: Source, axes: readonly Axis[]): Axis[] {
  return axes.map((axis, at) => {
    const end = (dims[at + 2] - 1) * axis.stride + reachOf(axis) + 1;
    return { ...axis, padAfter: Math.max(0, end - axis.size - axis.padBefore) };
  });
}

function convolution(source: Source): Value {
  const { t, x, node, inputs } = source;
  const [, weight, bias] = inputs;
  const axes = windowOf(source, t.dims(weight).slice(2));
  const transposed = node.opType === 'ConvTranspose' && {
    output_padding: integers(node, 'output_padding') ?? axes.map(() => 0),
  };
  const y = t.op(node.opType, [x, weight], {
    ...windowAttributes(axes),
    group: integer(node, 'group', 1),
    ...transposed,
  });
  return bias ? t.add(y, perChannel(source, bias)) : y;
}

/** A convolution of each channel with ones, divided by the count of pixels under each window. */
function averagePool(source: Source): Value {
  const { t, x, node, dims } = source;
  const axes = windowOf(source);
  const kernel = axes.map((axis) => axis.kernel);
  const ones = t.constant([1, 1, ...kernel], new Float32Array(countOf(kernel)).fill(1));
  const planes = t.reshape(x, [-1, 1, ...t.dims(x).slice(2)]);
  const sums = t.op('Conv', [planes, ones], { ...windowAttributes(overhanging(source, axes)), group: 1 });
  let shares = [1];
  for (const [at, { size, kernel: taps, stride, dilation, padBefore, padAfter }] of axes.entries()) {
    const [from, to] = integer(node, 'count_include_pad', 0) ? [-padBefore, size + padAfter] : [0, size];
    const counts = range(dims[at + 2]).map((position) => {
      const pixels = range(taps).map((tap) => position * stride + tap * dilation - padBefore);
      return pixels.filter((pixel) => pixel >= from && pixel < to).length;
    });
    shares = shares.flatMap((share) => counts.map((count) => share / count));
  }
  return t.mul(t.reshape(sums, dims), t.constant(dims.slice(2), Float32Array.from(shares)));
}

export const WINDOWS: Record<string, Lowering> = {
  Conv: { write: convolution },
  ConvTranspose: {
    refuses: (node) => attribute(node, 'output_shape') !== undefined || text(node, 'auto_pad', '').startsWith('SAME'),
    write: convolution,
  },
  MaxPool: {
    write: (source) => source.t.op('MaxPool', [source.x], windowAttributes(overhanging(source, windowOf(source)))),
  },
  AveragePool: { write: averagePool },
  GlobalAveragePool: { write: (source) => source.t.reduce('Mean', source.x, axesFrom(source, 2)) },
  GlobalMaxPool: { write: (source) => source.t.reduce('Max', source.x, axesFrom(source, 2)) },
};
