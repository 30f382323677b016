// Between the order in which a checkpoint stores a tensor's values and the matrix [out, in].
import { gather, scatter } from '../formats/strides';
import { transpose } from '../linalg/dense';
import type { Matrix } from '../linalg/matrix';
import type { ModelTensor } from './model';

/** It may be the matrix's own data. */
export function inStoredOrder(
  { transposed, order }: Pick<ModelTensor, 'transposed' | 'order'>,
  matrix: Matrix,
): Float32Array {
  if (order) return scatter(new Float32Array(matrix.data.length), matrix.data, order);
  return transposed ? transpose(matrix).data : matrix.data;
}

/** It may hold `data` itself. */
export function fromStoredOrder({ rows, cols, transposed, order }: ModelTensor, data: Float32Array): Matrix {
  if (order) return { rows, cols, data: gather(new Float32Array(data.length), data, order) };
  return transposed ? transpose({ rows: cols, cols: rows, data }) : { rows, cols, data };
}
