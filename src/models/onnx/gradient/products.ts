// Matrix products, in their several spellings.
import { integer } from '../../../formats/onnx/nodes';
import type { NodeProto } from '../../../formats/onnx/proto';
import { countOf } from '../../../formats/storage-types';
import type { Value } from '../../../graph/graph';
import { type Lowering, real, type Source, text } from './lowering';

function matMul({ t, inputs: [a, b], dims }: Source): Value {
  const left = t.dims(a).length === 1 ? t.reshape(a, [1, -1]) : a;
  const product = t.op('MatMul', [left, t.dims(b).length === 1 ? t.reshape(b, [-1, 1]) : b]);
  // A later Reshape would skip this one, and a layer's output must stay on the path.
  return t.dims(product).length === dims.length ? product : t.op('Identity', [t.reshape(product, dims)]);
}

function gemm({ t, node, inputs: [a, b, bias] }: Source): Value {
  const product = t.op('Gemm', [a, b], { transA: integer(node, 'transA', 0), transB: integer(node, 'transB', 0) });
  const scaled = t.scale(product, real(node, 'alpha', 1));
  return bias ? t.add(scaled, t.scale(bias, real(node, 'beta', 1))) : scaled;
}

/** The letters of the two operands and of the result, if each letter is in two or three of them, once. */
function lettersOf(node: NodeProto): string[][] | undefined {
  const equation = text(node, 'equation', '').replaceAll(' ', '');
  const terms = /^([a-z]+),([a-z]+)->([a-z]+)$/i.exec(equation)?.slice(1);
  const plain = terms?.every((term) => new Set(term).size === term.length);
  const paired = [...(terms?.join('') ?? '')].every(
    (letter) => equation.indexOf(letter) < equation.lastIndexOf(letter),
  );
  return plain && paired ? terms?.map((term) => [...term]) : undefined;
}

function einsum({ t, node, inputs }: Source): Value {
  const terms = lettersOf(node) as string[][];
  const [left, right, result] = terms;
  const sizeOf = (letter: string): number =>
    Math.max(...inputs.map((input, side) => t.dims(input)[terms[side].indexOf(letter)] ?? 1));
  const batch = result.filter((letter) => left.includes(letter) && right.includes(letter));
  const [rows, cols] = [right, left].map((other) => result.filter((letter) => !other.includes(letter)));
  const inner = left.filter((letter) => !result.includes(letter));
  const arranged = (side: number, ...groups: string[][]): Value => {
    const perm = groups.flat().map((letter) => terms[side].indexOf(letter));
    const sizes = groups.map((group) => countOf(group.map(sizeOf)));
    return t.reshape(t.transpose(t.expand(inputs[side], terms[side].map(sizeOf)), perm), sizes);
  };
  const order = [...batch, ...rows, ...cols];
  const product = t.op('MatMul', [arranged(0, batch, rows, inner), arranged(1, batch, inner, cols)]);
  const perm = result.map((letter) => order.indexOf(letter));
  return t.transpose(t.reshape(product, order.map(sizeOf)), perm);
}

export const PRODUCTS: Record<string, Lowering> = {
  MatMul: { write: matMul },
  Gemm: { write: gemm },
  Einsum: { refuses: (node) => !lettersOf(node), write: einsum },
};
