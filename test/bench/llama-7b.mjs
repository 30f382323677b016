// A sharded float16 checkpoint with Llama-2-7B's shapes and random weights.
import { appendFileSync, copyFileSync, linkSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../../scripts/run.mjs';

const [WIDTH, FEED_FORWARD, VOCABULARY, HEADS] = [4096, 11008, 32000, 32];
const F16_ONE = 0x3c00;
/** Tensors are cut from one pool at random places, which costs no more than writing them. */
const POOL_VALUES = 1 << 22;

let seed = 1;
function uniform() {
  seed = (seed * 48271) % 2147483647;
  return seed / 2147483647;
}

/** About normal, with a deviation of 0.02. */
function drawnHalf() {
  const value = 0.04 * (uniform() + uniform() + uniform() - 1.5);
  const exponent = Math.max(-14, Math.floor(Math.log2(Math.abs(value))));
  return (value < 0 ? 0x8000 : 0) + ((exponent + 14) << 10) + Math.floor(Math.abs(value) * 2 ** (10 - exponent));
}

const ENDS = {
  'model.embed_tokens.weight': [VOCABULARY, WIDTH],
  'model.norm.weight': [WIDTH],
  'lm_head.weight': [VOCABULARY, WIDTH],
};

function blockShapes(block) {
  const shapes = {
    input_layernorm: [WIDTH],
    ...Object.fromEntries([...'qkvo'].map((part) => [`self_attn.${part}_proj`, [WIDTH, WIDTH]])),
    post_attention_layernorm: [WIDTH],
    'mlp.gate_proj': [FEED_FORWARD, WIDTH],
    'mlp.up_proj': [FEED_FORWARD, WIDTH],
    'mlp.down_proj': [WIDTH, FEED_FORWARD],
  };
  return Object.fromEntries(
    Object.entries(shapes).map(([name, shape]) => [`model.layers.${block}.${name}.weight`, shape]),
  );
}

function writeShard(path, shapes, pool) {
  let end = 0;
  const header = { __metadata__: { format: 'pt' } };
  for (const [name, shape] of Object.entries(shapes)) {
    const start = end;
    end += 2 * shape[0] * (shape[1] ?? 1);
    header[name] = { dtype: 'F16', shape, data_offsets: [start, end] };
  }
  const json = JSON.stringify(header);
  const padded = json.padEnd(8 * Math.ceil(json.length / 8));
  writeFileSync(path, BigUint64Array.of(BigInt(padded.length)));
  appendFileSync(path, padded);
  for (const [rows, cols] of Object.values(shapes)) {
    if (!cols) appendFileSync(path, new Uint16Array(rows).fill(F16_ONE));
    for (let left = rows * (cols ?? 0); left > 0; left -= POOL_VALUES / 2) {
      const start = Math.floor((uniform() * POOL_VALUES) / 2);
      appendFileSync(path, pool.subarray(start, start + Math.min(left, POOL_VALUES / 2)));
    }
  }
}

/** Gives a function that makes the model of the first blocks in `folder`. The models share their shards. */
export function llamaModels(folder) {
  const pool = Uint16Array.from({ length: POOL_VALUES }, drawnHalf);
  let written = 0;
  return (blocks) => {
    const model = join(folder, `llama-${blocks}`);
    if (!mkdirSync(model, { recursive: true })) return model;
    const shards = [ENDS, ...Array.from({ length: blocks }, (_, block) => blockShapes(block))];
    const homes = {};
    for (const [index, shapes] of shards.entries()) {
      if (index === written) writeShard(join(folder, `shard-${written++}`), shapes, pool);
      const [number, count] = [index + 1, shards.length].map((each) => String(each).padStart(5, '0'));
      const file = `model-${number}-of-${count}.safetensors`;
      linkSync(join(folder, `shard-${index}`), join(model, file));
      for (const name of Object.keys(shapes)) homes[name] = file;
    }
    const config = {
      architectures: ['LlamaForCausalLM'],
      model_type: 'llama',
      hidden_size: WIDTH,
      intermediate_size: FEED_FORWARD,
      num_attention_heads: HEADS,
      num_hidden_layers: blocks,
      max_position_embeddings: 4096,
      rms_norm_eps: 1e-5,
      torch_dtype: 'float16',
      vocab_size: VOCABULARY,
    };
    writeFileSync(join(model, 'config.json'), JSON.stringify(config));
    writeFileSync(join(model, 'model.safetensors.index.json'), JSON.stringify({ weight_map: homes }));
    for (const name of ['tokenizer.json', 'tokenizer_config.json'])
      copyFileSync(join(root, 'media', 'sample-model', name), join(model, name));
    return model;
  };
}
