// A part of a graph as a model of its own, whose weights are inputs.
import type { Tensor } from '../../base/tensor';
import { makeNode, nodesFor } from '../../formats/onnx/nodes';
import { DATA_TYPES, encodeModel, type ModelProto, type ValueInfoProto } from '../../formats/onnx/proto';
import type { Wiring } from '../../formats/onnx/wiring';

/** From this version on, an initializer need not be an input. */
export const LEAST_IR_VERSION = 4;

export interface Part {
  /** The values that it starts from. */
  readonly state: ReadonlyMap<string, Tensor>;
  /** The tensors that are fed, as float32, wherever it needs them. */
  readonly weights: ReadonlySet<string>;
  /** The values that it gives as they are. */
  readonly outputs: readonly string[];
  /** The values that it gives as float32. */
  readonly floats: readonly string[];
}

const FLOAT_SUFFIX = '/as float32';

/** The name under which a part takes or gives a value as float32. */
export function floatName(value: string): string {
  return value + FLOAT_SUFFIX;
}

export function nameBehind(input: string): string {
  return input.slice(0, -FLOAT_SUFFIX.length);
}

function declared(name: string, elemType: number, dims?: readonly number[]): ValueInfoProto {
  return { name, type: { tensorType: { elemType, shape: dims && { dim: dims.map((dimValue) => ({ dimValue })) } } } };
}

export function encodePart(proto: ModelProto, wiring: Wiring, { state, weights, outputs, floats }: Part): Uint8Array {
  const given = (value: string): boolean => state.has(value) || weights.has(value);
  const { nodes, needed } = nodesFor(wiring.nodes, [...outputs, ...floats], given);
  const made = new Set(nodes.flatMap(({ output }) => output));
  const fed = [...wiring.tensors].filter(([name]) => weights.has(name) && needed.has(name));
  const { float32 } = DATA_TYPES;
  return encodeModel({
    irVersion: Math.max(proto.irVersion ?? 0, LEAST_IR_VERSION),
    opsetImport: proto.opsetImport,
    functions: proto.functions,
    graph: {
      name: 'part',
      input: [
        ...[...state]
          .filter(([name]) => needed.has(name) && !made.has(name))
          .map(([name, { type }]) => declared(name, DATA_TYPES[type as keyof typeof DATA_TYPES])),
        ...fed.map(([name, { dims }]) => declared(floatName(name), float32, dims)),
      ],
      initializer: wiring.graph.initializer.filter(({ name }) => needed.has(name) && !given(name)),
      sparseInitializer: wiring.graph.sparseInitializer?.filter(({ values }) => needed.has(values?.name ?? '')),
      node: [
        ...fed.map(([name, { dataType = float32 }]) => makeNode('Cast', [floatName(name)], name, { to: dataType })),
        ...nodes,
        ...floats.map((value) => makeNode('Cast', [value], floatName(value), { to: float32 })),
      ],
      output: [...outputs, ...floats.map(floatName)].map((name) => ({ name })),
    },
  });
}
