// Finds the nodes that multiply by a stored weight, and how that weight becomes the matrix [out, in].
import { integer, integers, operatorOf, readsOf } from '../../formats/onnx/nodes';
import type { NodeProto } from '../../formats/onnx/proto';
import { isFloat } from '../../formats/onnx/values';
import type { Wiring } from '../../formats/onnx/wiring';
import { countOf } from '../../formats/storage-types';
import { isRowMajor, rowMajorStrides, type Strided } from '../../formats/strides';

/** A value that is a stored tensor rearranged. */
interface Rearranged {
  readonly name: string;
  readonly dims: readonly number[];
  /** Where its values, taken in row-major order, lie in the stored tensor. */
  readonly order: Strided;
  /** Its type, if that is known and it has not been quantized on the way. */
  readonly dataType?: number;
}

/** One node's use of a weight. */
export interface Use extends Pick<Rearranged, 'name' | 'order' | 'dataType'> {
  readonly node: NodeProto;
  /** The value that the weight multiplies. */
  readonly input: string;
  /** True if the input is [..., in, tokens]. */
  readonly inputTransposed: boolean;
  readonly rows: number;
  readonly cols: number;
  /** A convolution's sides. */
  readonly kernel?: readonly number[];
  readonly groups: number;
}

const MOST_STEPS = 16;

function rowMajor(shape: readonly number[]): Strided {
  return { shape, strides: rowMajorStrides(shape) };
}

/** Undefined if one stride for each axis cannot say it, as when a Reshape splits what a Transpose has moved. */
function transposed(value: Rearranged, perm = [...value.dims.keys()].reverse()): Rearranged | undefined {
  const { shape, strides } = isRowMajor(value.order) ? rowMajor(value.dims) : value.order;
  const free = [...shape.keys()];
  const runs = value.dims.map((size) => {
    const run: number[] = [];
    while (free.length > 0 && countOf(run.map((axis) => shape[axis])) < size) run.push(free.shift() as number);
    return run;
  });
  const fits = runs.every((run, axis) => countOf(run.map((each) => shape[each])) === value.dims[axis]);
  if (!fits || perm.toSorted((a, b) => a - b).join() !== [...value.dims.keys()].join()) return undefined;
  const axes = perm.flatMap((axis) => runs[axis]);
  const order = { shape: axes.map((axis) => shape[axis]), strides: axes.map((axis) => strides[axis]) };
  return { ...value, dims: perm.map((axis) => value.dims[axis]), order };
}

function reshaped(wiring: Wiring, node: NodeProto, dims: readonly number[]): readonly number[] | undefined {
  const listed = integers(node, 'axes') ?? wiring.list(node.input[1]);
  const among = (rank: number, axis: number): boolean => listed?.some((each) => (each + rank) % rank === axis) ?? true;
  switch (operatorOf(node)) {
    case 'Identity':
    case 'QuantizeLinear':
    case 'DequantizeLinear':
    case 'CastLike':
      return dims;
    case 'Cast':
      return isFloat(integer(node, 'to', 0)) ? dims : undefined;
    case 'Flatten':
      return [countOf(dims.slice(0, integer(node, 'axis', 1))), countOf(dims.slice(integer(node, 'axis', 1)))];
    case 'Squeeze':
      return dims.filter((size, axis) => size !== 1 || !among(dims.length, axis));
    case 'Unsqueeze': {
      const [rank, rest] = [dims.length + (listed?.length ?? 0), [...dims]];
      return listed && Array.from({ length: rank }, (_, axis) => (among(rank, axis) ? 1 : (rest.shift() ?? 0)));
    }
    case 'Reshape': {
      const sizes = listed?.map((size, axis) => size || dims[axis]);
      return sizes?.map((size) => (size === -1 ? -countOf(dims) / countOf(sizes) : size));
    }
    default:
      return undefined;
  }
}

/** The stored tensor behind a value, if only changes of shape, order and type lie between. */
export function storedBehind(wiring: Wiring, value: string, steps = MOST_STEPS): Rearranged | undefined {
  const tensor = wiring.tensors.get(value);
  if (tensor) {
    const usable = isFloat(tensor.dataType) && wiring.constant(value) && countOf(tensor.dims) > 0;
    return usable
      ? { name: value, dims: tensor.dims, order: rowMajor(tensor.dims), dataType: tensor.dataType }
      : undefined;
  }
  const node = wiring.producers.get(value);
  const from = node && steps > 0 ? storedBehind(wiring, node.input[0], steps - 1) : undefined;
  if (!node || !from) return undefined;
  if (operatorOf(node) === 'Transpose') return transposed(from, integers(node, 'perm'));
  const dims = reshaped(wiring, node, from.dims);
  if (!dims?.every((size) => Number.isInteger(size) && size > 0) || countOf(dims) !== countOf(from.dims))
    return undefined;
  const known = from.dataType !== undefined && !['QuantizeLinear', 'CastLike'].includes(node.opType);
  return { ...from, dims, dataType: known ? integer(node, 'to', from.dataType) : undefined };
}

function convolution(node: NodeProto, weight: Rearranged): Use | undefined {
  const [rows, channels, ...kernel] = weight.dims;
  const groups = integer(node, 'group', 1);
  if (kernel.length === 0 || groups < 1 || rows % groups !== 0) return undefined;
  const cols = channels * countOf(kernel);
  return { ...weight, node, input: node.input[0], inputTransposed: false, rows, cols, kernel, groups };
}

/** A MatMul or Gemm with the weight as its left or right factor. */
function product(node: NodeProto, weight: Rearranged, left: boolean): Use | undefined {
  const dims = weight.dims.slice(-2);
  if (dims.length < 2 || countOf(dims) !== countOf(weight.dims)) return undefined;
  const [flipsLeft, flipsRight] = ['transA', 'transB'].map((name) => integer(node, name, 0) !== 0);
  const matrix = (left ? flipsLeft : !flipsRight) ? transposed({ ...weight, dims }) : { ...weight, dims };
  if (!matrix) return undefined;
  const [rows, cols] = matrix.dims;
  const inputTransposed = left ? !flipsRight : flipsLeft;
  return { ...matrix, node, input: node.input[left ? 1 : 0], inputTransposed, rows, cols, groups: 1 };
}

/** The values that depend on what the graph is fed, or on chance. */
export function variableValues(wiring: Wiring): Set<string> {
  const variable = new Set(wiring.graph.input.map(({ name }) => name).filter((name) => !wiring.tensors.has(name)));
  for (const node of wiring.nodes) {
    if (!node.opType.startsWith('Random') && !readsOf(node).some((value) => variable.has(value))) continue;
    for (const value of node.output) variable.add(value);
  }
  return variable;
}

/** In the order in which they are computed. */
export function findUses(wiring: Wiring, variable: ReadonlySet<string>): Use[] {
  return wiring.nodes.flatMap((node) => {
    const operator = operatorOf(node);
    if (!['Conv', 'MatMul', 'Gemm'].includes(operator)) return [];
    const left = !variable.has(node.input[0]);
    const weight = variable.has(node.input[left ? 1 : 0]) ? storedBehind(wiring, node.input[left ? 0 : 1]) : undefined;
    if (!weight || (left && operator === 'Conv')) return [];
    return (operator === 'Conv' ? convolution(node, weight) : product(node, weight, left)) ?? [];
  });
}
