// Small models, results for them, and exports that are checked against their announced size.
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { checkExport, exportModel } from '../../src/engine/export/export';
import { exporterFor } from '../../src/engine/export/table';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { encode } from '../../src/formats/storage-types';
import { partsAfter, resolveChain } from '../../src/methods/chain';
import { denseOf, partsOf } from '../../src/methods/result';
import { openModel } from '../../src/models/open';
import { correlatedGram, gaussian, solve } from './layers';

export const readJson = (...parts) => JSON.parse(readFileSync(join(...parts), 'utf8'));

/** Opens a model until the end of the test. */
export async function opened(path) {
  const model = await openModel(path);
  onTestFinished(() => model.close());
  return model;
}

export const floatEntry = (name, shape, values, dtype = 'F32') => ({
  name,
  dtype,
  shape,
  data: () => encode(dtype, Float32Array.from(values)),
});

/** A Llama folder with random weights, whose widths fill GGUF's blocks. */
export function writeLlama(folder, { dtype = 'F32', shards = 1, ...settings } = {}) {
  const config = {
    architectures: ['LlamaForCausalLM'],
    model_type: 'llama',
    hidden_size: 64,
    intermediate_size: 96,
    num_hidden_layers: 2,
    num_attention_heads: 4,
    num_key_value_heads: 2,
    vocab_size: 40,
    max_position_embeddings: 64,
    ...settings,
  };
  const { hidden_size: width, intermediate_size: inner, vocab_size: tokens } = config;
  const keys = (width / config.num_attention_heads) * config.num_key_value_heads;
  const block = {
    input_layernorm: [width],
    'self_attn.q_proj': [width, width],
    'self_attn.k_proj': [keys, width],
    'self_attn.v_proj': [keys, width],
    'self_attn.o_proj': [width, width],
    post_attention_layernorm: [width],
    'mlp.gate_proj': [inner, width],
    'mlp.up_proj': [inner, width],
    'mlp.down_proj': [width, inner],
  };
  const modules = [
    ['model.embed_tokens', [tokens, width]],
    ...[0, 1].flatMap((index) =>
      Object.entries(block).map(([name, shape]) => [`model.layers.${index}.${name}`, shape]),
    ),
    ['model.norm', [width]],
    ['lm_head', [tokens, width]],
  ];
  const entries = modules.map(([name, shape], seed) => {
    const { data } = gaussian(shape[0], shape[1] ?? 1, seed, 0.15);
    return floatEntry(`${name}.weight`, shape, shape[1] ? data : data.map((value) => value + 1), dtype);
  });
  const fileOf = (index) =>
    shards === 1 ? 'model.safetensors' : `model-0000${(index % shards) + 1}-of-0000${shards}.safetensors`;
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  for (let shard = 0; shard < shards; shard++) {
    writeSafetensors(
      join(folder, fileOf(shard)),
      entries.filter((_, index) => index % shards === shard),
      { format: 'pt' },
    );
  }
  const index = { weight_map: Object.fromEntries(entries.map(({ name }, at) => [name, fileOf(at)])) };
  if (shards > 1) writeFileSync(join(folder, 'model.safetensors.index.json'), JSON.stringify(index));
  return folder;
}

/** Results by tensor name, with the plan that the engine would have made for them. */
export function workOf(byName = {}, chains = {}) {
  const results = new Map(Object.entries(byName));
  return {
    results: { names: new Set(results.keys()), get: (name) => results.get(name) },
    plan: new Map([...results].map(([name, result]) => [name, { parts: partsOf(result), chain: chains[name] ?? [] }])),
  };
}

/** Runs the methods on the chosen layers, with made-up statistics. `spec` may be a function of the layer. */
export function compress(model, methods, spec = {}, chosen = () => true) {
  const [results, chains] = [{}, {}];
  for (const tensor of model.tensors.filter((each) => each.compressible && chosen(each))) {
    const settings = typeof spec === 'function' ? spec(tensor) : spec;
    const layer = tensor.role === 'o' ? { inputSize: tensor.headSize, inputKind: 'head' } : {};
    chains[tensor.name] = resolveChain({ methods: methods.split(','), ...settings });
    partsAfter(chains[tensor.name], []);
    results[tensor.name] = solve(methods, model.readMatrix(tensor.name), correlatedGram(tensor.cols, 1), settings, {
      layer,
    });
  }
  return workOf(results, chains);
}

export function filesUnder(folder) {
  return readdirSync(folder, { recursive: true })
    .filter((name) => statSync(join(folder, name)).isFile())
    .sort();
}

function sizeOf(path) {
  if (statSync(path).isFile()) return statSync(path).size;
  return filesUnder(path).reduce((sum, name) => sum + sizeOf(join(path, name)), 0);
}

export async function writeExport(model, id, { results, plan }, path, monitor = {}) {
  const exporter = exporterFor(model, id);
  const warnings = [];
  checkExport(model, exporter, plan, path);
  await exportModel(model, exporter, results, path, {
    ...silentMonitor,
    warn: (text) => warnings.push(text),
    ...monitor,
  });
  return warnings;
}

/** Exports to a new path, checks the announced size, and opens what was written. */
export async function exported(model, id, work, path) {
  const warnings = await writeExport(model, id, work, path);
  expect(sizeOf(path)).toBe(exporterFor(model, id).bytes(model, work.results));
  return { copy: await opened(path), warnings };
}

export function storedBytes({ checkpoint }, name) {
  return Buffer.concat(checkpoint.storedAs(name).map(({ file, offset, bytes }) => file.read(offset, bytes)));
}

export const TOKENS = Array.from({ length: 16 }, (_, index) => (index * index + 3) % 19);

/** The model's output for TOKENS, with the results in place of its weights. */
export async function outputOf(model, { results } = workOf()) {
  const network = model.network();
  const weights = (name) => (results.names.has(name) ? denseOf(results.get(name)) : model.readMatrix(name));
  const batch = { input_ids: { type: 'int64', dims: [1, TOKENS.length], data: BigInt64Array.from(TOKENS, BigInt) } };
  let state = await network.embed(batch, weights);
  for (const index of network.blocks.keys()) {
    ({ state } = await network.runBlock(index, state, weights, { taps: [], advance: true }));
  }
  const values = [];
  for await (const { data } of network.output(state, weights)) values.push(...data);
  return values;
}
