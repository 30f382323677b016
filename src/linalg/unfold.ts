// A convolution as a matrix product: its input unfolded into patches (native/src/unfold.rs).
import { addon } from './addon';
import { type Matrix, type Shape, zeros } from './matrix';

/** One side of a convolution. */
export interface Axis {
  readonly size: number;
  readonly kernel: number;
  readonly stride: number;
  readonly dilation: number;
  readonly padBefore: number;
  readonly padAfter: number;
}

type Sources = Shape & { data: Int32Array };

const kernels = addon<{
  unfold(patches: Matrix, input: Matrix, sources: Sources, pixels: number, firstChannel: number): void;
}>;

/** [positions, kernel]: the pixel under each kernel entry, or −1 in the padding. */
function sourcesOf(axes: readonly Axis[]): Sources {
  let outer: Sources = { rows: 1, cols: 1, data: new Int32Array(1) };
  for (const { size, kernel, stride, dilation, padBefore, padAfter } of axes) {
    const positions = Math.max(0, Math.floor((size + padBefore + padAfter - dilation * (kernel - 1) - 1) / stride) + 1);
    const [rows, cols] = [outer.rows * positions, outer.cols * kernel];
    const data = new Int32Array(rows * cols);
    for (let row = 0; row < rows; row++) {
      for (let col = 0; col < cols; col++) {
        const line = outer.data[Math.floor(row / positions) * outer.cols + Math.floor(col / kernel)];
        const along = (row % positions) * stride + (col % kernel) * dilation - padBefore;
        data[row * cols + col] = line < 0 || along < 0 || along >= size ? -1 : line * size + along;
      }
    }
    outer = { rows, cols, data };
  }
  return outer;
}

/** From [samples, channels · pixels], one [samples · positions, channels / groups · kernel] for each group. */
export function unfold(input: Matrix, axes: readonly Axis[], groups: number): Matrix[] {
  const sources = sourcesOf(axes);
  const pixels = axes.reduce((product, { size }) => product * size, 1);
  const channels = input.cols / pixels / groups;
  return Array.from({ length: groups }, (_, group) => {
    const patches = zeros(input.rows * sources.rows, channels * sources.cols);
    kernels().unfold(patches, input, sources, pixels, group * channels);
    return patches;
  });
}
