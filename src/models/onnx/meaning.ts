// What the tensors of an ONNX file are, from the nodes that read them.
import type { TensorInfo } from '../../formats/checkpoint';
import { floatTypeOf, withFloats } from '../../formats/onnx/edit';
import { integer, operatorOf } from '../../formats/onnx/nodes';
import { readsTransposed } from '../../formats/onnx/quantized';
import type { OnnxCheckpoint } from '../../formats/onnx/read';
import { Wiring } from '../../formats/onnx/wiring';
import { countOf } from '../../formats/storage-types';
import { isRowMajor, type Strided } from '../../formats/strides';
import { countNonFinite } from '../../linalg/elementwise';
import { asLayout } from '../guess';
import type { ModelTensor } from '../model';
import { interfaceOf } from './interface';
import { findUses, storedBehind, type Use, variableValues } from './layers';
import type { Runnable } from './network';

/** The order with unit axes dropped and adjacent ones joined, so that equal orders are written alike. */
function simplest({ shape, strides }: Strided): Strided {
  const joined = { shape: [] as number[], strides: [] as number[] };
  for (const [axis, size] of shape.entries()) {
    if (size === 1) continue;
    const follows = joined.strides.at(-1) === size * strides[axis];
    if (follows) joined.strides.pop();
    joined.shape.push(follows ? size * (joined.shape.pop() as number) : size);
    joined.strides.push(strides[axis]);
  }
  return joined;
}

/** Equal for two uses that see a weight as the same matrix. */
export function layoutKey({ rows, groups, order }: Use): string {
  return JSON.stringify([rows, groups, simplest(order)]);
}

function asUsed(info: TensorInfo, { rows, cols, groups, kernel, order }: Use): ModelTensor {
  const plain = isRowMajor(order);
  const transposed =
    !plain && JSON.stringify(simplest(order)) === JSON.stringify({ shape: [rows, cols], strides: [1, rows] });
  const layout = { rows, cols, groups, transposed, order: plain || transposed ? undefined : order };
  return {
    ...info,
    ...layout,
    role: kernel ? 'conv' : 'linear',
    compressible: true,
    kernelSize: kernel && countOf(kernel),
  };
}

/** A tensor that no float layer reads. The codes of an integer operator are drawn as that operator's matrix. */
function asUnused(info: TensorInfo, checkpoint: OnnxCheckpoint): ModelTensor {
  const node = info.shape.length > 1 ? checkpoint.quantized.get(info.name)?.node : undefined;
  const role = !node || node.opType === 'DequantizeLinear' ? 'other' : node.opType.includes('Conv') ? 'conv' : 'linear';
  return { ...asLayout(info, role === 'conv', node !== undefined && readsTransposed(node)), role, compressible: false };
}

/** The tables in which the graph looks up rows by what it is fed. */
function embeddingsOf(wiring: Wiring, variable: ReadonlySet<string>): Map<string, number> {
  const lookups = wiring.nodes.filter(
    (node) => operatorOf(node) === 'Gather' && integer(node, 'axis', 0) === 0 && variable.has(node.input[1]),
  );
  const tables = lookups.flatMap((node) => storedBehind(wiring, node.input[0]) ?? []);
  return new Map(tables.filter(({ dims }) => dims.length === 2).map(({ name, dims }) => [name, dims[0]]));
}

export function interpretOnnx(
  checkpoint: OnnxCheckpoint,
): { tensors: ModelTensor[] } & ({ graph: Runnable } | { obstacle: string }) {
  const proto = withFloats(checkpoint, new Set(checkpoint.quantized.keys()), checkpoint.readFloats);
  const wiring = new Wiring(proto.graph);
  const variable = variableValues(wiring);
  const uses = findUses(wiring, variable);
  const firstUses = new Map(uses.toReversed().map((use) => [use.name, use]));
  const embeddings = embeddingsOf(wiring, variable);
  const vocabulary = [...embeddings.values()].reduce(
    (most, size) => Math.max(most, size),
    Number(checkpoint.config.vocab_size) || 0,
  );
  const ends = checkpoint.incomplete ? `${checkpoint.incomplete}.` : interfaceOf(checkpoint, vocabulary);
  const last = uses.at(-1);
  const head =
    typeof ends !== 'string' && ends.input.kind === 'tokens' && last?.rows === vocabulary ? last.name : undefined;
  const tensors = checkpoint.tensors.map((info): ModelTensor => {
    const use = firstUses.get(info.name);
    if (embeddings.has(info.name)) return { ...asUnused(info, checkpoint), role: 'embedding' };
    if (!use) return asUnused(info, checkpoint);
    return info.name === head ? { ...asUsed(info, use), role: 'head', compressible: false } : asUsed(info, use);
  });
  if (typeof ends === 'string') return { tensors, obstacle: ends };
  const isFed = ({ name, decodable, rows, cols, role }: ModelTensor): boolean => {
    if (!decodable || floatTypeOf(checkpoint, name) === undefined) return false;
    // An attention mask holds infinities, which in a weight would mean damage.
    return (
      role !== 'other' || (rows * cols > 1 && countNonFinite({ rows, cols, data: checkpoint.readFloats(name) }) === 0)
    );
  };
  const fed = (): Map<string, ModelTensor> => new Map(tensors.filter(isFed).map((tensor) => [tensor.name, tensor]));
  const layers = new Set(tensors.filter(({ compressible }) => compressible).map(({ name }) => name));
  const isTapped = (use: Use): boolean =>
    layers.has(use.name) && layoutKey(use) === layoutKey(firstUses.get(use.name) as Use);
  return { tensors, graph: { proto, wiring, variable, ends, fed, uses: uses.filter(isTapped) } };
}
