// The inputs of a block's layers, and how each becomes rows [tokens, in].
import type { Tensor } from '../../base/tensor';
import { attribute, integers, operatorOf } from '../../formats/onnx/nodes';
import type { NodeProto } from '../../formats/onnx/proto';
import type { Wiring } from '../../formats/onnx/wiring';
import { gather } from '../../formats/strides';
import type { Matrix } from '../../linalg/matrix';
import { type Axis, unfold } from '../../linalg/unfold';
import type { Tap } from '../network';
import type { Use } from './layers';

export interface GraphTap extends Tap {
  /** Those of its first layer. A weight that several nodes share reads the rows of them all. */
  readonly uses: readonly Use[];
  /** The value that the layer's output is added to. */
  readonly residual?: string;
}

export function axesOf(node: NodeProto, kernel: readonly number[], sizes: readonly number[]): Axis[] {
  const autoPad = Buffer.from(attribute(node, 'auto_pad')?.s ?? []).toString();
  const pads = autoPad === 'VALID' ? undefined : integers(node, 'pads');
  return sizes.map((size, axis) => {
    const [stride, dilation] = ['strides', 'dilations'].map((name) => integers(node, name)?.[axis] ?? 1);
    const side = { size, kernel: kernel[axis], stride, dilation };
    if (!autoPad.startsWith('SAME'))
      return { ...side, padBefore: pads?.[axis] ?? 0, padAfter: pads?.[axis + sizes.length] ?? 0 };
    const total = Math.max(0, (Math.ceil(size / stride) - 1) * stride + dilation * (kernel[axis] - 1) + 1 - size);
    const padBefore = autoPad === 'SAME_UPPER' ? Math.floor(total / 2) : Math.ceil(total / 2);
    return { ...side, padBefore, padAfter: total - padBefore };
  });
}

/** One matrix for each group, from the float32 value that the node reads. */
export function rowsOfInput({ node, kernel, cols, groups, inputTransposed }: Use, { dims, data }: Tensor): Matrix[] {
  const values = data as Float32Array;
  if (kernel) {
    const samples = { rows: dims[0], cols: values.length / dims[0], data: values };
    return unfold(samples, axesOf(node, kernel, dims.slice(2)), groups);
  }
  const rows = values.length / cols;
  if (!inputTransposed || dims.length < 2) return [{ rows, cols, data: values }];
  const tokens = dims[dims.length - 1];
  const layout = { shape: [rows / tokens, tokens, cols], strides: [cols * tokens, 1, tokens] };
  return [{ rows, cols, data: gather(new Float32Array(values.length), values, layout) }];
}

/** The variable value that a product, with or without its bias, is added to. */
function residualOf(wiring: Wiring, value: string, variable: ReadonlySet<string>, steps = 2): string | undefined {
  const [node, ...others] = wiring.consumers(value);
  if (!node || others.length > 0 || operatorOf(node) !== 'Add' || steps === 0) return undefined;
  const other = node.input.find((input) => input !== value) ?? '';
  return variable.has(other) ? other : residualOf(wiring, node.output[0], variable, steps - 1);
}

/** Equal for two uses that read the same rows. */
function signatureOf({ input, inputTransposed, kernel, groups, node }: Use): unknown[] {
  const geometry = ['strides', 'dilations', 'pads'].map((name) => integers(node, name));
  return [input, inputTransposed, kernel, groups, geometry, attribute(node, 'auto_pad')?.s?.join()];
}

/** `uses` are those of one block, in order. */
export function tapsOf(wiring: Wiring, uses: readonly Use[], variable: ReadonlySet<string>): GraphTap[] {
  const byLayer = new Map<string, Use[]>();
  for (const use of uses) byLayer.set(use.name, [...(byLayer.get(use.name) ?? []), use]);
  const taps = new Map<string, GraphTap>();
  for (const [name, own] of byLayer) {
    const signature = JSON.stringify(own.map(signatureOf));
    const { id, layers } = taps.get(signature) ?? { id: String(taps.size), layers: [] };
    const alone = layers.length === 0 && own.length === 1 && !own[0].kernel && !own[0].inputTransposed;
    const residual = alone ? residualOf(wiring, own[0].node.output[0], variable) : undefined;
    taps.set(signature, { id, layers: [...layers, name], uses: own, residual, feedsResidual: residual !== undefined });
  }
  return [...taps.values()];
}
