// Convolutions and max pooling, with explicit strides, dilations and pads.
import { range } from '../../base/range';
import type { Axis } from '../../linalg/unfold';
import type { Attributes, Node, Value } from '../graph';
import { scatter } from './layout';
import type { Call, Dims, Operator, Tape } from './tape';

export function windowAttributes(axes: readonly Axis[]): Attributes {
  return {
    kernel_shape: axes.map(({ kernel }) => kernel),
    strides: axes.map(({ stride }) => stride),
    dilations: axes.map(({ dilation }) => dilation),
    pads: [...axes.map(({ padBefore }) => padBefore), ...axes.map(({ padAfter }) => padAfter)],
  };
}

/** The call's window, as it slides over `image`. */
function axesOver(t: Tape, { attributes }: Call, image: Value): Axis[] {
  const { kernel_shape: kernels, strides, dilations, pads } = attributes as Record<string, Dims>;
  return kernels.map((kernel, axis) => ({
    size: t.dims(image)[axis + 2],
    kernel,
    stride: strides[axis],
    dilation: dilations[axis],
    padBefore: pads[axis],
    padAfter: pads[axis + kernels.length],
  }));
}

/** From a window's first pixel to its last. */
export function reachOf({ kernel, dilation }: Axis): number {
  return dilation * (kernel - 1);
}

/** How far the window can slide. */
function travelOf(axis: Axis): number {
  return axis.size + axis.padBefore + axis.padAfter - reachOf(axis) - 1;
}

function slidShape(t: Tape, call: Call, channels = t.dims(call.inputs[0])[1]): Dims {
  const [x] = call.inputs;
  return [t.dims(x)[0], channels, ...axesOver(t, call, x).map((axis) => Math.floor(travelOf(axis) / axis.stride) + 1)];
}

/**
 * The gradient of a convolution's weight, as one product over all samples and positions. Each kernel entry needs a
 * shifted copy of the image. On the first axis the output's gradient is shifted in its place, if the stride allows, so
 * that a 3 × 3 kernel takes 3 + 3 copies and not 9.
 */
function weightGradient(t: Tape, axes: readonly Axis[], group: number, image: Value, dy: Value): Value {
  const byChannel = (x: Value): Value => {
    const [samples, channels, ...sizes] = t.dims(x);
    return t.reshape(t.swap(x, 0, 1), [group, channels / group, samples, ...sizes]);
  };
  let [patches, errors] = [byChannel(image), byChannel(dy)];
  const [rows, channels] = [t.dims(errors)[1], t.dims(patches)[1]];
  const shiftsErrors = axes[0].stride === 1;
  for (const [index, { kernel, stride, dilation, padBefore, padAfter }] of [...axes.entries()].reverse()) {
    const axis = index + 3;
    const [padded, positions] = [t.pad(patches, axis, padBefore, padAfter), t.dims(errors)[axis]];
    const offsets = range(kernel).map((tap) => tap * dilation);
    const stacked = (copy: (offset: number) => Value): Value => t.concat(offsets.map(copy), 1);
    if (index === 0 && shiftsErrors) {
      const [unshifted, spare] = [errors, t.dims(padded)[axis] - positions];
      [patches, errors] = [padded, stacked((offset) => t.pad(unshifted, axis, offset, spare - offset))];
    } else patches = stacked((offset) => t.stride(padded, axis, offset, positions, stride));
  }
  const flat = (x: Value): Value => t.reshape(x, [group, t.dims(x)[1], -1]);
  const product = t.op('MatMul', [flat(errors), t.swap(flat(patches))]);
  const entries = t.reshape(product, [group, shiftsErrors ? axes[0].kernel : 1, rows, -1, channels]);
  return t.reshape(t.transpose(entries, [0, 2, 4, 1, 3]), [
    group * rows,
    channels,
    ...axes.map(({ kernel }) => kernel),
  ]);
}

function groupOf({ attributes }: Call): number {
  return attributes.group as number;
}

function convGradient(t: Tape, node: Node, dy: Value, index: number): Value {
  const [x, weight] = node.inputs;
  const axes = axesOver(t, node, x);
  if (index === 1) return weightGradient(t, axes, groupOf(node), x, dy);
  const rest = axes.map((axis) => travelOf(axis) % axis.stride);
  return t.op('ConvTranspose', [dy, weight], { ...node.attributes, output_padding: rest });
}

function transposedGradient(t: Tape, node: Node, dy: Value, index: number): Value {
  const [x, weight] = node.inputs;
  const axes = axesOver(t, node, dy);
  if (index === 1) return weightGradient(t, axes, groupOf(node), dy, x);
  const slid = t.op('Conv', [dy, weight], { ...windowAttributes(axes), group: groupOf(node) });
  return t.dims(x).reduce((cropped, size, axis) => t.slice(cropped, axis, 0, size), slid);
}

export const CONVOLUTION: Record<string, Operator> = {
  // These two are without a bias.
  Conv: { shape: (t, call) => slidShape(t, call, t.dims(call.inputs[1])[0]), gradient: convGradient },
  ConvTranspose: {
    shape(t, call) {
      const [[x, weight], rest] = [call.inputs, call.attributes.output_padding as Dims];
      const sizes = axesOver(t, call, x).map(
        (axis, at) => axis.stride * (axis.size - 1) + reachOf(axis) + 1 + rest[at] - axis.padBefore - axis.padAfter,
      );
      return [t.dims(x)[0], t.dims(weight)[1] * groupOf(call), ...sizes];
    },
    gradient: transposedGradient,
  },
  MaxPool: {
    shape: slidShape,
    gradient(t, { inputs: [x], attributes }, dy) {
      const winners = t.reshape(t.op('MaxPool:1', [x], attributes), [-1]);
      return t.reshape(scatter(t, [t.count(x)], winners, t.reshape(dy, [-1]), 0), t.dims(x));
    },
  },
  'MaxPool:1': { shape: slidShape, isFloat: () => false },
};
