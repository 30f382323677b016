// Operators that move, repeat or pick entries.
import { range } from '../../base/range';
import { countOf } from '../../formats/storage-types';
import type { Node, Value } from '../graph';
import { broadcast, type Call, type Dims, type Operator, sameDims, type Tape } from './tape';

/** Up to this size, a product spreads out the last axis faster than Pad, which would copy one entry at a time. */
const MOST_SPREAD_BY_PRODUCT = 256;

function reshaped(t: Tape, { inputs: [x, target] }: Call): Dims {
  const sizes = t.list(target);
  return sizes.map((size) => (size === -1 ? -t.count(x) / countOf(sizes) : size));
}

function sliceOf(t: Tape, { inputs }: Call): { start: number; count: number; axis: number; step: number } {
  const [start, end, axis, step = 1] = inputs.slice(1).map((operand) => t.list(operand)[0]);
  return { start, count: Math.ceil((end - start) / step), axis, step };
}

/** The axis on which a Pad adds zeros, and how many before and after. */
export function paddingOf(t: Tape, { inputs }: Call): { axis: number; before: number; after: number } {
  const pads = t.list(inputs[1]);
  const rank = pads.length / 2;
  const axis = pads.findIndex((size) => size !== 0) % rank;
  return { axis, before: pads[axis], after: pads[axis + rank] };
}

function sliceGradient(t: Tape, node: Node, dy: Value): Value {
  const { start, count, axis, step } = sliceOf(t, node);
  const dims = t.dims(dy);
  const size = t.dims(node.inputs[0])[axis];
  if (step === 1) return t.pad(dy, axis, start, size - start - count);
  if (axis === dims.length - 1 && size <= MOST_SPREAD_BY_PRODUCT) {
    const places = new Float32Array(count * size);
    for (const index of range(count)) places[index * size + start + index * step] = 1;
    return t.op('MatMul', [dy, t.constant([count, size], places)]);
  }
  const spaced = t.pad(t.reshape(dy, dims.toSpliced(axis + 1, 0, 1)), axis + 1, 0, step - 1);
  const length = Math.min(count * step, size - start);
  const spread = t.slice(t.reshape(spaced, dims.with(axis, count * step)), axis, 0, length);
  return t.pad(spread, axis, start, size - start - length);
}

/** Zeros of `dims`, to which each entry of `updates` is added at its index on `axis`. */
export function scatter(t: Tape, dims: Dims, indices: Value, updates: Value, axis: number): Value {
  return t.op('ScatterElements', [t.filled(dims, 0), indices, updates], { axis, reduction: 'add' });
}

function axisOf({ attributes }: Call): number {
  return attributes.axis as number;
}

function permOf({ attributes }: Call): Dims {
  return attributes.perm as Dims;
}

/** A shape rule, and the simplification of a call that leaves the shape as it is. */
function unlessSame(shape: Operator['shape']): Pick<Operator, 'shape' | 'simplify'> {
  return {
    shape,
    simplify: (t, call) => (sameDims(shape(t, call), t.dims(call.inputs[0])) ? call.inputs[0] : undefined),
  };
}

export const LAYOUT: Record<string, Operator> = {
  Reshape: {
    shape: reshaped,
    simplify(t, call) {
      const [x, dims] = [call.inputs[0], reshaped(t, call)];
      if (sameDims(dims, t.dims(x))) return x;
      const earlier = t.producer(x, 'Reshape');
      return earlier && t.reshape(earlier.inputs[0], dims);
    },
    gradient: (t, { inputs }, dy) => t.reshape(dy, t.dims(inputs[0])),
  },
  Transpose: {
    shape: (t, call) => permOf(call).map((axis) => t.dims(call.inputs[0])[axis]),
    simplify(t, call) {
      const [[x], perm] = [call.inputs, permOf(call)];
      if (perm.every((axis, place) => axis === place)) return x;
      const earlier = t.producer(x, 'Transpose');
      const joined = earlier && perm.map((axis) => permOf(earlier)[axis]);
      return joined && t.transpose(earlier.inputs[0], joined);
    },
    gradient(t, node, dy) {
      const inverse = permOf(node).map((_, axis, perm) => perm.indexOf(axis));
      return t.transpose(dy, inverse);
    },
  },
  Expand: {
    ...unlessSame((t, { inputs }) => broadcast([t.dims(inputs[0]), t.list(inputs[1])])),
    gradient: (_t, _node, dy) => dy,
  },
  // On one axis, with bounds inside it.
  Slice: {
    ...unlessSame((t, call) => t.dims(call.inputs[0]).with(sliceOf(t, call).axis, sliceOf(t, call).count)),
    gradient: sliceGradient,
  },
  // With zeros, on one axis.
  Pad: {
    ...unlessSame((t, { inputs }) => {
      const pads = t.list(inputs[1]);
      return t.dims(inputs[0]).map((size, axis, { length }) => size + pads[axis] + pads[axis + length]);
    }),
    gradient(t, node, dy) {
      const { axis, before, after } = paddingOf(t, node);
      return t.slice(dy, axis, before, t.dims(dy)[axis] - after);
    },
  },
  Concat: {
    shape(t, call) {
      const size = call.inputs.reduce((sum, input) => sum + t.dims(input)[axisOf(call)], 0);
      return t.dims(call.inputs[0]).with(axisOf(call), size);
    },
    gradient(t, node, dy, index) {
      const sizes = node.inputs.map((input) => t.dims(input)[axisOf(node)]);
      const start = sizes.slice(0, index).reduce((sum, size) => sum + size, 0);
      return t.slice(dy, axisOf(node), start, start + sizes[index]);
    },
  },
  Gather: {
    shape: (t, call) => t.dims(call.inputs[0]).toSpliced(axisOf(call), 1, ...t.dims(call.inputs[1])),
    gradient(t, node, dy) {
      const [[x, indices], axis] = [node.inputs, axisOf(node)];
      const picked = t.dims(x).with(axis, t.count(indices));
      const along = picked.map((size, each) => (each === axis ? size : 1));
      return scatter(t, t.dims(x), t.expand(t.reshape(indices, along), picked), t.reshape(dy, picked), axis);
    },
  },
  GatherElements: {
    shape: (t, { inputs }) => t.dims(inputs[1]),
    gradient: (t, node, dy) => scatter(t, t.dims(node.inputs[0]), node.inputs[1], dy, axisOf(node)),
  },
  // Adding.
  ScatterElements: {
    shape: (t, { inputs }) => t.dims(inputs[0]),
    gradient: (t, node, dy, index) =>
      index === 0 ? dy : t.op('GatherElements', [dy, node.inputs[1]], { axis: axisOf(node) }),
  },
};
