// Small ONNX models, and ONNX Runtime's own answer for a file.
import { writeFileSync } from 'node:fs';
import { DATA_TYPES, encodeModel } from '../../src/formats/onnx/proto';
import { encode } from '../../src/formats/storage-types';
import { createSession } from '../../src/graph/session';
import { gaussian } from './layers';

const countOf = (dims) => dims.reduce((a, b) => a * b, 1);
const seedOf = (name) => [...name].reduce((seed, letter) => (seed * 31 + letter.charCodeAt(0)) % 1e9, 7);

export function random(dims, name = 'input') {
  return { type: 'float32', dims, data: gaussian(1, countOf(dims), seedOf(name), 0.5).data };
}

export const tensor = (name, type, dims, data) => ({
  name,
  dims,
  dataType: DATA_TYPES[type],
  rawData: new Uint8Array(data.buffer),
});

export function weight(name, dims, type = 'float32') {
  return tensor(name, type, dims, encode(type === 'float32' ? 'F32' : 'F16', random(dims, name).data));
}

export const ints = (name, values) => tensor(name, 'int64', [values.length], BigInt64Array.from(values, BigInt));

function attribute([name, value]) {
  if (typeof value === 'string') return { name, type: 3, s: Buffer.from(value) };
  if (Array.isArray(value)) return { name, type: 7, ints: value };
  if (typeof value === 'number')
    return Number.isInteger(value) ? { name, type: 2, i: value } : { name, type: 1, f: value };
  return value.node ? { name, type: 5, g: value } : { name, type: 4, t: value };
}

/** From "y = Gemm x w b". */
export function node(text, attributes = {}) {
  const [output, , opType, ...input] = text.split(' ');
  const domain = /^(MatMulNBits|(Quick|Bias|Fast)Gelu)$/.test(opType) ? 'com.microsoft' : undefined;
  return { opType, domain, input, output: output.split(','), attribute: Object.entries(attributes).map(attribute) };
}

export function port(name, dims, type = 'float32') {
  const dim = dims?.map((size) => (size === null ? { dimParam: 'any' } : { dimValue: size }));
  return { name, type: { tensorType: { elemType: DATA_TYPES[type], shape: dim && { dim } } } };
}

/** A model from the input "x" to the output "y". A node is a `node`, or just its text. */
export function writeModel(
  path,
  dims,
  initializer,
  nodes,
  { input = [port('x', dims)], output = port('y'), opset = 21 } = {},
) {
  const graph = {
    name: 'test',
    input,
    output: [output],
    initializer,
    node: nodes.map((each) => (each.opType ? each : node(each))),
  };
  const opsetImport = [{ version: opset }, { domain: 'com.microsoft', version: 1 }];
  writeFileSync(path, encodeModel({ irVersion: 10, opsetImport, graph }));
  return path;
}

export async function runFile(path, feeds) {
  const session = await createSession(path);
  try {
    return Object.values(await session.run(feeds))[0];
  } finally {
    await session.release();
  }
}

/** The network's output, and each layer's tap. */
export async function runNetwork(model, batch, weights = model.readMatrix) {
  const network = model.network();
  const tapped = new Map();
  let state = await network.embed(batch, weights);
  for (const [index, { taps }] of network.blocks.entries()) {
    const request = { taps: taps.map(({ id }) => id), residuals: true, advance: true };
    const output = await network.runBlock(index, state, weights, request);
    for (const { id, layers } of taps) for (const layer of layers) tapped.set(layer, output.tapped.get(id));
    state = output.state;
  }
  const slices = [];
  for await (const slice of network.output(state, weights)) slices.push(slice);
  return { output: slices[0], tapped };
}
