// Tensors of integer codes, whose scales and zero points are other inputs of the node that reads them.
import { countOf } from '../storage-types';
import { integer, operatorOf } from './nodes';
import { DATA_TYPES, type NodeProto, type TensorProto } from './proto';
import { faultOfTensor, fieldAt, floatsOf, isFloat, payloadOf } from './values';
import type { Wiring } from './wiring';

export interface Quantized {
  /** The node that gives the codes their meaning. */
  readonly node: NodeProto;
  readonly shape: readonly number[];
  /** The type of the values that the codes stand for. */
  readonly dataType: number;
  /** Fills `values` from value number `first` on. */
  read(values: Float32Array, first: number): void;
}

interface Inputs {
  readonly codes: TensorProto;
  readonly scale: TensorProto;
  readonly zero?: TensorProto;
}

/** One scale for the tensor, one for each index of `axis`, or one for each `block` of them at every other index. */
function linear(
  { codes, scale, zero }: Inputs,
  axis: number,
  block = 0,
): Pick<Quantized, 'shape' | 'read'> | undefined {
  const shape = codes.dims;
  const along = shape.at(axis) ?? 1;
  const inner = countOf(shape.slice(axis).slice(1));
  const blocks = Math.ceil(along / block);
  const count = countOf(scale.dims);
  if (count !== 1 && count !== (block > 0 ? (countOf(shape) / along) * blocks : along)) return undefined;
  if (zero && countOf(zero.dims) !== count && countOf(zero.dims) !== 1) return undefined;
  const scaleIndex = (index: number): number => {
    const line = Math.floor(index / inner);
    if (block <= 0) return line % along;
    return (Math.floor(line / along) * blocks + Math.floor((line % along) / block)) * inner + (index % inner);
  };
  return {
    shape,
    read(values, first) {
      const [scales, zeros] = [floatsOf(scale), zero ? floatsOf(zero) : Float32Array.of(0)];
      values.set(floatsOf(codes, first, values.length));
      for (let index = 0; index < values.length; index++) {
        const at = count === 1 ? 0 : scaleIndex(first + index);
        values[index] = (values[index] - zeros[at % zeros.length]) * scales[at];
      }
    },
  };
}

/** MatMulNBits holds its weight as [N, K], in blocks along K, with each row's zero points starting a new byte. */
function nBits({ codes, scale, zero }: Inputs, node: NodeProto, groups?: number[]): ReturnType<typeof linear> {
  const [rows, cols, bits, block] = [
    integer(node, 'N', 0),
    integer(node, 'K', 0),
    integer(node, 'bits', 4),
    integer(node, 'block_size', 0),
  ];
  const blocks = Math.ceil(cols / block);
  const packedZeros = zero?.dataType === DATA_TYPES.uint8;
  const zerosPerRow = packedZeros ? Math.ceil((blocks * bits) / 8) : blocks;
  const rowBytes = (blocks * block * bits) / 8;
  const valid = [2, 4, 8].includes(bits) && rows > 0 && cols > 0 && block > 0 && block % 8 === 0;
  if (!valid || payloadOf(codes).bytes !== rows * rowBytes || countOf(scale.dims) !== rows * blocks) return undefined;
  if (zero && countOf(zero.dims) !== rows * zerosPerRow) return undefined;
  return {
    shape: [rows, cols],
    read(values, first) {
      for (let at = 0; at < values.length; at += cols) {
        const row = (first + at) / cols;
        const bytes = payloadOf(codes).read(row * rowBytes, rowBytes);
        const scales = floatsOf(scale, row * blocks, blocks);
        let zeros = zero ? floatsOf(zero, row * zerosPerRow, zerosPerRow) : scales.map(() => 2 ** (bits - 1));
        if (packedZeros) {
          const packed = new Uint8Array(zeros);
          zeros = scales.map((_, index) => fieldAt(packed, bits, index));
        }
        for (let col = 0; col < cols; col++) {
          const group = groups?.[col] ?? Math.floor(col / block);
          values[at + col] = (fieldAt(bytes, bits, col) - zeros[group]) * scales[group];
        }
      }
    },
  };
}

/** The names of the scale and the zero point, where `name` is the node's codes. */
function companionsOf(node: NodeProto, name: string): (string | undefined)[] {
  const from = (position: number): string[] => (node.input[position] === name ? node.input.slice(position + 1) : []);
  const operator = operatorOf(node);
  if (operator === 'DequantizeLinear') return from(0);
  if (operator === 'MatMulNBits') return from(1);
  if (['QLinearConv', 'QLinearMatMul', 'QGemm'].includes(operator)) return from(3);
  // These are scaled by a later node, so the scale is found by the name that ONNX Runtime's quantizer gives it.
  const dynamic = ['ConvInteger', 'MatMulInteger'].includes(operator) && node.input[1] === name;
  return dynamic ? [name.replace(/_quantized$/, '_scale'), node.input[3]] : [];
}

/** True if a node that computes on the codes directly takes them as [in, out]. */
export function readsTransposed(node: NodeProto): boolean {
  return /^(QLinearMatMul|MatMulInteger|QGemm)$/.test(node.opType) && integer(node, 'transB', 0) === 0;
}

export function quantizationOf(wiring: Wiring, name: string, codes: TensorProto): Quantized | undefined {
  const [node, ...others] = wiring.consumers(name);
  if (!node || isFloat(codes.dataType) || faultOfTensor(codes)) return undefined;
  const meaningOf = (reader: NodeProto): string => [reader.opType, ...companionsOf(reader, name).slice(0, 2)].join();
  const [scaleName, zeroName, groupsName] = companionsOf(node, name);
  const [scale, zero] = [wiring.constant(scaleName), wiring.constant(zeroName)];
  if (!scale || !isFloat(scale.dataType) || (zeroName && !zero)) return undefined;
  if (others.some((other) => meaningOf(other) !== meaningOf(node))) return undefined;
  const inputs = { codes, scale, zero };
  const axis = node.opType === 'DequantizeLinear' ? integer(node, 'axis', 1) : readsTransposed(node) ? -1 : 0;
  const decoder =
    node.opType === 'MatMulNBits'
      ? nBits(inputs, node, wiring.list(groupsName))
      : linear(inputs, axis, integer(node, 'block_size', 0));
  return decoder && { ...decoder, node, dataType: integer(node, 'output_dtype', 0) || (scale.dataType as number) };
}
