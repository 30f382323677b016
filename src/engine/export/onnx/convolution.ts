// A Conv layer as the nodes of its result's structure.
import { makeNode } from '../../../formats/onnx/nodes';
import { DATA_TYPES } from '../../../formats/onnx/proto';
import { countOf } from '../../../formats/storage-types';
import { submatrix } from '../../../linalg/matrix';
import { inBlocks, type Piece } from './codes';
import { corePiece, factorPieces, type Rewrite, selected, sliced, UNHELD } from './rewrite';

/** The first whose DequantizeLinear takes a scale for each row. */
const PER_ROW_OPSET = 13;

/** One byte for each code, and a row of DequantizeLinear for each tile; undefined if the tiles are not equal runs. */
function dequantized({ add, dataType }: Rewrite, piece: Piece): string | undefined {
  const { label, grid, columns } = piece;
  if (!grid || grid.offsets || dataType !== DATA_TYPES.float32 || add.opset < PER_ROW_OPSET) return undefined;
  const size = Math.min(grid.tile.cols, columns.length);
  const blocks = inBlocks(piece, grid, size);
  if (blocks.columns.join() !== columns.join()) return undefined;
  const count = blocks.scales.length;
  const inputs = [
    add.bytes(label, DATA_TYPES.uint8, [count, size], blocks.codes),
    add.floats(`${label}.scales`, dataType, [count], blocks.scales),
    add.bytes(`${label}.zero_points`, DATA_TYPES.uint8, [count], blocks.zeroPoints),
  ];
  return add.op('DequantizeLinear', inputs, { axis: 0 });
}

function weightOf(rewrite: Rewrite, piece: Piece, kernel: readonly number[]): string {
  const { label, values, rows, columns } = piece;
  const { add, dataType, note } = rewrite;
  const dims = [rows.length, columns.length / countOf(kernel), ...kernel];
  const flat = dequantized(rewrite, piece);
  if (flat) return add.op('Reshape', [flat, add.integers(`${label}.shape`, dims)]);
  if (piece.grid) note(UNHELD);
  return add.floats(label, dataType, dims, submatrix(values, rows, columns).data);
}

export function rewriteConvolution(rewrite: Rewrite, kernel: readonly number[]): void {
  const { add, use, rows, given } = rewrite;
  const { name, node, input, groups } = use;
  const size = countOf(kernel);
  const channelsOf = (columns: readonly number[]): number[] => columns.filter((column) => column % size === 0);
  const core = corePiece(rewrite);
  const x = selected(add, name, input, 1, channelsOf(given), channelsOf(core.columns));
  const bias = node.input[2] ? [sliced(rewrite, node.input[2], 0)] : [];
  // Of grouped convolutions, only depthwise ones lose rows, and with each a group.
  const attribute = node.attribute.map((each) =>
    each.name === 'group' && groups === use.rows ? { ...each, i: rows.length } : each,
  );
  const y = add.node({ ...node, attribute, input: [x, weightOf(rewrite, core, kernel), ...bias] });
  const [right, left] = factorPieces(rewrite);
  if (!right) return;
  const narrow = add.node({ ...node, input: [input, weightOf(rewrite, right, kernel)] });
  const pointwise = weightOf(
    rewrite,
    left,
    kernel.map(() => 1),
  );
  add.op('Add', [y, add.node(makeNode('Conv', [narrow, pointwise], ''))]);
}
