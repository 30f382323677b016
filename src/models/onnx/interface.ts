// What a graph is fed and what it gives.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { InputError } from '../../base/errors';
import { type InputSpec, type Tensor, type Tensors, TOKEN_INPUT } from '../../base/tensor';
import type { ValueInfoProto } from '../../formats/onnx/proto';
import type { OnnxCheckpoint } from '../../formats/onnx/read';
import { isFloat, typeName } from '../../formats/onnx/values';
import { countOf } from '../../formats/storage-types';
import type { Network } from '../network';

export interface Port {
  readonly name: string;
  readonly type: string;
  /** Null where any size will do. */
  readonly dims: readonly (number | null)[];
}

export interface Interface {
  readonly ports: readonly Port[];
  readonly output: string;
  readonly input: InputSpec;
  readonly task: Network['task'];
  /** The one count of samples that the graph takes, if it has one. */
  readonly fixedBatch?: number;
}

const TOKENIZER_FILES = ['tokenizer.json', 'tokenizer.model', 'vocab.json', 'vocab.txt'];
const USUAL_CONTEXT = 512;

/** The value at each position of the inputs that go with token ids. */
const FILLERS = new Map<string, (position: number) => number>([
  ['attention_mask', () => 1],
  ['token_type_ids', () => 0],
  ['position_ids', (position) => position],
]);

function isPast({ name, type }: Port): boolean {
  return name.startsWith('past') && /^float(16|32)$/.test(type);
}

function portOf({ name, type }: ValueInfoProto): Port {
  const dims = type?.tensorType?.shape?.dim.map(({ dimValue = 0 }) => (dimValue > 0 ? dimValue : null));
  return { name, type: typeName(type?.tensorType?.elemType), dims: dims ?? [] };
}

/** Text can be fed if there is a tokenizer, and every input follows from the token ids. */
function tokensOf(checkpoint: OnnxCheckpoint, ports: readonly Port[], vocabulary: number): InputSpec | undefined {
  const ids = ports.find(({ name }) => name === TOKEN_INPUT);
  const folder = checkpoint.folder ?? dirname(checkpoint.path);
  if (!ids || vocabulary === 0 || !TOKENIZER_FILES.some((file) => existsSync(join(folder, file)))) return undefined;
  if (!ports.every((port) => port === ids || FILLERS.has(port.name) || isPast(port))) return undefined;
  const { max_position_embeddings, n_positions } = checkpoint.config;
  const context = ids.dims[1] ?? (Number(max_position_embeddings ?? n_positions) || USUAL_CONTEXT);
  return { kind: 'tokens', vocabulary, context, contextIsLimit: true, ...(ids.dims[1] && { fixedLength: true }) };
}

/** `vocabulary` is the size of the largest table that the graph looks up in. Gives a clause if it cannot be fed. */
export function interfaceOf(checkpoint: OnnxCheckpoint, vocabulary: number): Interface | string {
  const { graph, tensors } = checkpoint.wiring;
  const inputs = graph.input.filter(({ name }) => !tensors.has(name));
  const odd = inputs.find(({ type }) => !type?.tensorType);
  const outputs = graph.output.filter(({ type }) => !type || type.tensorType);
  const chosen = outputs.find(({ type }) => isFloat(type?.tensorType?.elemType)) ?? outputs[0];
  if (odd) return `its input "${odd.name}" is not a tensor.`;
  if (inputs.length === 0 || !chosen) return 'its graph has no input, or no tensor among its outputs.';
  const ports = inputs.map(portOf);
  const { name: output, dims } = portOf(chosen);
  const input = tokensOf(checkpoint, ports, vocabulary) ?? {
    kind: 'tensors',
    inputs: ports.map((port) => ({ ...port, dims: port.dims.map((size, axis) => (axis === 0 ? null : size)) })),
  };
  const predicts =
    input.kind === 'tokens' && dims.length === 3 && (dims[2] === vocabulary || (!dims[2] && output === 'logits'));
  const masked = /MaskedLM/.test(String(checkpoint.config.architectures));
  const perSample = dims.slice(2).every((size) => size === 1) && !/embedding|pooler|feature/.test(output);
  const task = predicts && !masked ? 'language' : perSample ? 'classifier' : 'encoder';
  return { ports, output, input, task, fixedBatch: ports[0].dims[0] ?? undefined };
}

function fromTokens(port: Port, ids: Tensor): Tensor {
  const { name, type } = port;
  const [samples, length] = ids.dims;
  if (isPast(port)) {
    const dims = port.dims.map((size, axis) => size ?? (axis === port.dims.indexOf(null) && axis < 2 ? samples : 0));
    return { type, dims, data: new (type === 'float32' ? Float32Array : Uint16Array)(countOf(dims)) };
  }
  const fill = FILLERS.get(name);
  const values = Array.from({ length: ids.data.length }, (_, at) => (fill ? fill(at % length) : Number(ids.data[at])));
  const Values = { int32: Int32Array, float32: Float32Array }[type] ?? Uint8Array;
  return { type, dims: ids.dims, data: type === 'int64' ? BigInt64Array.from(values, BigInt) : new Values(values) };
}

/** Every input of the graph, for as many samples as one run takes. */
export function feedsOf({ ports, input }: Interface, batch: Tensors): [string, Tensor][] {
  return ports.map((port) => {
    const tensor = input.kind === 'tokens' ? fromTokens(port, batch[TOKEN_INPUT]) : batch[port.name];
    const wanted = `${port.type} [${port.dims.map((size) => size ?? 'any').join(', ')}]`;
    if (!tensor) throw new InputError(`The data lacks the model's input "${port.name}", ${wanted}.`);
    const ranked = port.dims.length === 0 || port.dims.length === tensor.dims.length;
    if (tensor.type !== port.type || !ranked || port.dims.some((size, axis) => size && size !== tensor.dims[axis])) {
      const given = `${tensor.type} [${tensor.dims.join(', ')}]`;
      throw new InputError(`The model's input "${port.name}" is ${wanted}, but the data is ${given}.`);
    }
    return [port.name, tensor];
  });
}
