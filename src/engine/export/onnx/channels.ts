// When a layer no longer reads some channels: the nodes before it that can stop making them.
import { operatorOf } from '../../../formats/onnx/nodes';
import type { NodeProto } from '../../../formats/onnx/proto';
import { isFloat } from '../../../formats/onnx/values';
import type { Wiring } from '../../../formats/onnx/wiring';
import { countOf } from '../../../formats/storage-types';
import type { Use } from '../../../models/onnx/layers';

/** Each channel of the output follows from the same channel of the first input. */
const UNARY =
  /^(Relu|LeakyRelu|Elu|Selu|Celu|Gelu|QuickGelu|Mish|Swish|Sigmoid|HardSigmoid|HardSwish|Softplus|Tanh|Erf|Clip|Neg|Abs|Sqrt|Exp|Cast|Identity|Dropout)$/;
/** The same, where channels are the second axis and others follow. */
const POOLING = /^(Global)?(Max|Average|Lp)Pool$/;
/** Their inputs are broadcast against one another. */
const BROADCASTING = /^(Add|Sub|Mul|Div|Pow|PRelu|Max|Min|Sum)$/;
/** Their other inputs are lists with an entry for each channel. */
const NORMALIZING = /^(Batch|Instance)Normalization$/;

export interface Upstream {
  /** The layers whose rows make the channels. */
  readonly layers: ReadonlySet<NodeProto>;
  /** The nodes between, each with the axis along which its constants have channels, if they do. */
  readonly between: ReadonlyMap<NodeProto, number | undefined>;
}

/**
 * Undefined if the channels are also read elsewhere, as a residual stream is, or pass through a node that mixes them.
 * `narrowable` gives the layer that a node is, if it can lose rows.
 */
export function upstreamOf(
  wiring: Wiring,
  reader: Use,
  narrowable: (node: NodeProto) => Use | undefined,
): Upstream | undefined {
  const sides = reader.kernel?.length ?? 0;
  const width = reader.cols / countOf(reader.kernel ?? []);
  const layers = new Set<NodeProto>();
  const between = new Map<NodeProto, number | undefined>();
  const isConstant = (value: string): boolean => isFloat(wiring.constant(value)?.dataType);
  const values = new Set([reader.input]);
  const passing = new Set([reader.node]);
  for (const value of values) {
    const node = wiring.producers.get(value);
    if (!node || wiring.isOutput(value) || node.output.filter(Boolean).length > 1) return undefined;
    const layer = narrowable(node);
    const operator = operatorOf(node);
    const [first, ...others] = node.input;
    let sources = [first];
    if (layer) {
      const depthwise = layer.groups === width && layer.cols === countOf(layer.kernel ?? []);
      const alike = layer.rows === width && (layer.kernel?.length ?? 0) === sides && (depthwise || layer.groups === 1);
      if (!alike || (node.input[2] && !isConstant(node.input[2]))) return undefined;
      layers.add(node);
      if (!depthwise) continue;
    } else if (BROADCASTING.test(operator)) {
      between.set(node, -1 - sides);
      sources = node.input.filter((input) => !isConstant(input));
    } else if (NORMALIZING.test(operator) && others.every(isConstant) && (sides > 0 || reader.node.opType === 'Gemm')) {
      between.set(node, 0);
    } else if (UNARY.test(operator) || (POOLING.test(operator) && sides > 0)) between.set(node, undefined);
    else return undefined;
    passing.add(node);
    for (const source of sources) values.add(source);
  }
  const closed = [...values].every((value) => wiring.consumers(value).every((node) => passing.has(node)));
  return closed ? { layers, between } : undefined;
}
