// A MatMul or Gemm layer as the nodes of its result's structure.
import { attribute, makeNode } from '../../../formats/onnx/nodes';
import { DATA_TYPES } from '../../../formats/onnx/proto';
import { gather } from '../../../formats/strides';
import { packBits } from '../../../linalg/bits';
import { transpose } from '../../../linalg/dense';
import { type Matrix, submatrix } from '../../../linalg/matrix';
import type { Grid } from '../../../methods/result';
import { groupsOf, inBlocks, type Piece, packRows } from './codes';
import { corePiece, factorPieces, type Rewrite, selected, sliced, UNHELD } from './rewrite';

const BLOCK_SIZES = [256, 128, 64, 32, 16];
const WIDTHS = [2, 4, 8];
export const CONTRIB_DOMAIN = 'com.microsoft';

/** The width and block size at which MatMulNBits holds the piece in the fewest bits, if that is fewer than floats take. */
function nBitsLayout(piece: Piece, grid: Grid, dataType: number): { bits: number; size: number } | undefined {
  const floatBits = dataType === DATA_TYPES.float32 ? 32 : dataType === DATA_TYPES.float16 ? 16 : 0;
  const bits = WIDTHS.find((width) => width >= grid.bits);
  if (!bits || grid.offsets) return undefined;
  const lengths = [...groupsOf(piece, grid).values()].map(({ length }) => length);
  const cost = (size: number): number =>
    lengths.reduce((blocks, length) => blocks + Math.ceil(length / size), 0) * (size * bits + floatBits + bits);
  const [size] = BLOCK_SIZES.toSorted((a, b) => cost(a) - cost(b));
  return cost(size) < piece.columns.length * floatBits ? { bits, size } : undefined;
}

/** x · pieceᵀ, where x holds the columns `given`. */
function times({ add, dataType, note }: Rewrite, x: string, given: readonly number[], piece: Piece): string {
  const { label, grid, rows } = piece;
  const layout = grid && nBitsLayout(piece, grid, dataType);
  if (!grid || !layout) {
    if (grid) note(UNHELD);
    const weight = transpose(submatrix(piece.values, rows, piece.columns));
    const input = selected(add, label, x, -1, given, piece.columns);
    return add.op('MatMul', [input, add.floats(label, dataType, [weight.rows, weight.cols], weight.data)]);
  }
  const { bits, size } = layout;
  const { columns, codes, scales, zeroPoints } = inBlocks(piece, grid, size);
  const blocks = columns.length / size;
  // The operator itself fills up the last block. Filling inside a row reads any column, times zero.
  const read = columns.slice(0, columns.findLastIndex((column) => column >= 0) + 1);
  const inputs = [
    selected(
      add,
      label,
      x,
      -1,
      given,
      read.map((column) => (column < 0 ? given[0] : column)),
    ),
    add.bytes(label, DATA_TYPES.uint8, [rows.length, blocks, (size * bits) / 8], packBits(codes, bits)),
    add.floats(`${label}.scales`, dataType, [scales.length], scales),
  ];
  if (zeroPoints.some((zero) => zero !== 2 ** (bits - 1))) {
    const packed = packRows(zeroPoints, blocks, bits);
    inputs.push(add.bytes(`${label}.zero_points`, DATA_TYPES.uint8, [packed.length], packed));
  }
  const attributes = { K: read.length, N: rows.length, bits, block_size: size };
  return add.node({ ...makeNode('MatMulNBits', inputs, '', attributes), domain: CONTRIB_DOMAIN });
}

/** x · diag(blocks)ᵀ, as one batched product with a batch for each block. */
function timesBlocks({ add, dataType }: Rewrite, label: string, x: string, { rows, cols: size, data }: Matrix): string {
  const shape = [rows / size, size, size];
  const flipped = gather(new Float32Array(data.length), data, { shape, strides: [size * size, 1, size] });
  const swap = (value: string): string => add.op('Transpose', [value], { perm: [1, 0, 2] });
  const split = add.op('Reshape', [x, add.integers(`${label}.shape`, [-1, rows / size, size])]);
  const product = add.op('MatMul', [swap(split), add.floats(label, dataType, shape, flipped)]);
  return add.op('Reshape', [swap(product), add.op('Shape', [x])]);
}

export function rewriteLinear(rewrite: Rewrite): void {
  const { add, use, dataType, result, given } = rewrite;
  const { name, node, input } = use;
  const { wrappers } = result;
  const wrapped = wrappers ? timesBlocks(rewrite, `${name}.right_wrapper`, input, wrappers.right) : input;
  let y = times(rewrite, wrapped, given, corePiece(rewrite));
  if (wrappers) y = timesBlocks(rewrite, `${name}.left_wrapper`, y, wrappers.left);
  const [right, left] = factorPieces(rewrite);
  if (right) y = add.op('Add', [y, times(rewrite, times(rewrite, input, given, right), right.rows, left)]);
  const scaled = (value: string, factorName: string): string => {
    const factor = attribute(node, factorName)?.f ?? 1;
    if (factor === 1) return value;
    return add.op('Mul', [value, add.floats(`${node.output[0]}.${factorName}`, dataType, [], Float32Array.of(factor))]);
  };
  y = scaled(y, 'alpha');
  if (node.input[2]) add.op('Add', [y, scaled(sliced(rewrite, node.input[2], -1), 'beta')]);
}
