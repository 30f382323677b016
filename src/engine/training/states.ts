// Arithmetic on the states between blocks, of which only the float32 tensors count.
import type { Tensors } from '../../base/tensor';
import { dot, scaleInPlace, subtract } from '../../linalg/elementwise';
import { type Matrix, rowsOf, stackRows, zeros } from '../../linalg/matrix';

function floatsOf(state: Tensors): [string, Matrix][] {
  return Object.entries(state).flatMap(([name, { data }]): [string, Matrix][] =>
    data instanceof Float32Array ? [[name, { rows: 1, cols: data.length, data }]] : [],
  );
}

export function valueCount(state: Tensors): number {
  return floatsOf(state).reduce((sum, [, { cols }]) => sum + cols, 0);
}

/** Each sample's values of every tensor, side by side, as [samples, values]. */
export function activationsOf(parts: readonly Tensors[], samples: readonly number[]): Matrix {
  return stackRows(
    parts.map((state, part) => {
      const count = samples[part];
      const joined = zeros(count, valueCount(state) / count);
      let at = 0;
      for (const [, { cols, data }] of floatsOf(state)) {
        const bySample = { rows: count, cols: cols / count, data };
        for (let row = 0; row < count; row++)
          joined.data.set(rowsOf(bySample, row, row + 1).data, row * joined.cols + at);
        at += bySample.cols;
      }
      return joined;
    }),
  );
}

/** scale · ‖state − target‖², and its gradient. */
export function distanceOf(state: Tensors, target: Tensors, scale: number): { loss: number; gradient: Tensors } {
  const targets = new Map(floatsOf(target));
  const differences = floatsOf(state).map(
    ([name, values]) => [name, subtract(values, targets.get(name) as Matrix)] as const,
  );
  return {
    loss: scale * differences.reduce((sum, [, difference]) => sum + dot(difference, difference), 0),
    gradient: Object.fromEntries(
      differences.map(([name, difference]) => [
        name,
        { ...state[name], data: scaleInPlace(difference, 2 * scale).data },
      ]),
    ),
  };
}
