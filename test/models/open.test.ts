import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { InputError } from '../../src/base/errors';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { interpret } from '../../src/models/meaning';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { expectLikeTransformers, withModel } from '../support/networks';

const scratch = scratchFolder();
const golden = (...parts) => join(root, 'test', 'fixtures', 'architectures', ...parts);

const entry = (name, shape, values = Float32Array.from({ length: shape.reduce((a, b) => a * b, 1) }, (_, i) => i)) => ({
  name,
  shape,
  dtype: 'F32',
  data: () => values,
});

function folderOf(entries, config) {
  const folder = mkdtempSync(join(scratch, 'model-'));
  writeSafetensors(join(folder, 'model.safetensors'), entries);
  if (config) writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  return folder;
}

/** A copy of a golden model with other settings, and with tensors renamed, dropped (renamed to null) or added. */
function edited(name, { config = {}, rename = (tensor) => tensor, add = [] }) {
  return withModel(golden(name), ({ checkpoint }) => {
    const kept = checkpoint.tensors.map(({ name, shape }) => entry(rename(name), shape, checkpoint.readFloats(name)));
    const settings = JSON.parse(readFileSync(golden(name, 'config.json'), 'utf8'));
    return folderOf([...kept.filter((tensor) => tensor.name), ...add], { ...settings, ...config });
  });
}

const without = (part) => (name) => (name.includes(part) ? null : name);

describe('an unknown architecture', () => {
  test.each([
    ['model.layers.3.self_attn.q_proj.weight', [4, 6], { role: 'q', compressible: true, block: 3, rows: 4, cols: 6 }],
    ['encoder.layer.1.attention.output.dense.weight', [4, 4], { role: 'o', block: 1 }],
    ['encoder.layer.1.output.dense.weight', [4, 8], { role: 'down' }],
    ['blocks.0.norm1.linear.weight', [4, 8], { role: 'linear', compressible: true }],
    ['layer1.0.conv1.weight', [8, 3, 5, 2], { role: 'conv', compressible: true, rows: 8, cols: 30, kernelSize: 10 }],
    ['blk.2.ffn_up_exps.weight', [3, 4, 5], { role: 'up', compressible: true, block: 2, rows: 12, cols: 5 }],
    ['h.0.attn.c_attn.weight', [2, 6], { role: 'qkv', transposed: true, rows: 6, cols: 2 }],
    ['model.embed_tokens.weight', [9, 4], { role: 'embedding', compressible: false }],
    ['pos_embed', [1, 5, 4], { role: 'embedding', compressible: false, rows: 5, cols: 4 }],
    ['lm_head.weight', [9, 4], { role: 'head', compressible: false }],
    ['h.0.attn.bias', [1, 1, 4, 4], { role: 'other', compressible: false }],
    ['model.norm.weight', [4], { role: 'other', compressible: false, rows: 1, cols: 4 }],
    ['step', [], { role: 'other', rows: 1, cols: 1 }],
    ['empty.weight', [0, 4], { compressible: false }],
    ['__proto__', [2, 2], { role: 'linear', compressible: true }],
  ])('guesses %s', (name, shape, expected) =>
    withModel(folderOf([entry(name, shape)]), (model) => {
      expect(model.tensor(name)).toMatchObject(expected);
      expect(model.readMatrix(name).data).toHaveLength(shape.reduce((a, b) => a * b, 1));
    }),
  );

  test('says why it cannot run, and what still works', () =>
    withModel(folderOf([entry('fc.weight', [2, 2])], { model_type: 'mamba' }), (model) => {
      expect(model.architecture).toBe('mamba');
      expect(model.cannotRun).toMatch(/"mamba", is not supported.*Magnitude.*statistics file/);
      expect(() => model.network()).toThrow(new InputError(model.cannotRun));
      expect(() => model.tensor('fc.wieght')).toThrow('Did you mean "fc.weight"?');
    }));

  test.each([
    ['fc.weight', [4, 2], [2, 3, 4, 5]],
    ['attn.c_attn.weight', [2, 6], [1, 7, 2, 8]],
    ['experts.up', [3, 2, 2], [2, 3, 4, 5]],
  ])('reads rows 1 and 2 of %s', (name, shape, values) =>
    withModel(folderOf([entry(name, shape)]), (model) => {
      expect(model.readMatrix(name, 1, 3)).toEqual({ rows: 2, cols: 2, data: Float32Array.from(values) });
    }),
  );
});

describe('a known family', () => {
  test.each([
    ['llama-yarn', { rename: (name) => name.replace(/^model\./, '') }],
    ['qwen3', { rename: (name) => `module.${name}` }],
    ['gpt2', { rename: (name) => name.replace('transformer.', ''), add: [entry('h.0.attn.bias', [1, 1, 2, 2])] }],
    ['opt', { rename: (name) => name.replace(/^model\./, '') }],
    ['gpt-neox', { rename: (name) => name.replace('gpt_neox.', '') }],
    [
      'bert-classifier',
      { rename: (name) => name.replace('Norm.weight', 'Norm.gamma').replace('Norm.bias', 'Norm.beta') },
    ],
  ])('%s runs under its other names', async (name, edit) =>
    expectLikeTransformers(await edited(name, edit), golden(name)),
  );

  test.each([
    ['llama', { rename: without('1.mlp.up_proj') }, 'no tensor "layers.1.mlp.up_proj.weight"'],
    ['llama', { rename: without('lm_head') }, 'no tensor "lm_head.weight"'],
    ['qwen2', { rename: without('k_proj.bias') }, 'no tensor "layers.0.self_attn.k_proj.bias"'],
    ['llama', { config: { intermediate_size: 25 } }, 'is 24 × 16, but the configuration calls for 25 × 16'],
    ['gpt2', { config: { n_inner: 8 } }, 'is 16 × 64, but the configuration calls for 16 × 8'],
    ['llama', { config: { num_hidden_layers: 1 } }, 'no place for "model.layers.1.'],
    ['llama-linear-biased', { config: { mlp_bias: false } }, /no place for ".*mlp.*bias"/],
    ['llama', { config: { hidden_act: 'constructor' } }, 'hidden_act = "constructor", which SparseLens does not'],
    ['llama', { config: { rope_scaling: { type: 'spiral' } } }, 'rope_type = "spiral"'],
    ['llama', { config: { rope_parameters: { full_attention: {} } } }, 'rope_parameters = '],
    ['llama', { config: { partial_rotary_factor: 0.5 } }, 'partial_rotary_factor = 0.5'],
    ['llama', { config: { num_hidden_layers: 1e9 } }, 'should be a whole number from 1 to 4096'],
    ['llama', { config: { hidden_size: null } }, 'lacks hidden_size'],
    ['gpt2', { config: { n_head: 'two' } }, 'n_head = "two"'],
    ['qwen3', { config: { num_key_value_heads: 3 } }, 'cannot share 3 key heads'],
    ['gemma3', { config: { use_bidirectional_attention: true } }, 'use_bidirectional_attention = true'],
    ['bert', { config: { position_embedding_type: 'relative_key' } }, 'position_embedding_type = "relative_key"'],
  ])('%s opens but does not run with a fault (%#)', async (name, edit, cause) =>
    withModel(await edited(name, edit), (model) => {
      expect(model.cannotRun).toMatch(cause);
      expect(model.tensors.filter(({ role, compressible }) => role === 'down' && compressible)).toHaveLength(2);
    }),
  );

  test.each([
    ['llama.expert_count', 8],
    ['llama.attention.causal', false],
    ['llama.rope.scaling.type', 'spiral'],
    ['llama.feed_forward_length', [24, 24]],
  ])('a GGUF file does not run with %s = %s', (key, value) =>
    withModel(golden('llama', 'model.gguf'), ({ checkpoint }) => {
      expect(interpret({ ...checkpoint, config: { ...checkpoint.config, [key]: value } }).obstacle).toContain(key);
    }),
  );

  test('gives each tensor its role', () =>
    withModel(golden('qwen3'), (model) => {
      const block = (module) => model.tensor(`model.layers.1.${module}.weight`);
      expect(block('self_attn.k_proj')).toMatchObject({
        role: 'k',
        block: 1,
        headSize: 8,
        rows: 16,
        compressible: true,
      });
      expect(block('self_attn.k_norm')).toMatchObject({ role: 'other', block: 1, compressible: false });
      expect(model.tensor('model.embed_tokens.weight')).toMatchObject({ role: 'embedding', compressible: false });
    }));
});

describeShared('checkpoints of other programs', () => {
  const layers = (model) => model.tensors.filter(({ compressible }) => compressible);

  test('three layers under GGUF names, without a configuration', () =>
    withModel(shared('reference', 'layers.safetensors'), (model) => {
      expect(
        layers(model)
          .map(({ role, block }) => `${role} ${block}`)
          .sort(),
      ).toEqual(['down 20', 'k 5', 'up 11']);
      expect(model.cannotRun).toContain('no config.json');
    }));

  test('a Phi model, which is not a Phi-3', () =>
    withModel(shared('data', 'formats', 'safetensors', 'tiny-random-phi'), (model) => {
      expect(model.cannotRun).toContain('"phi"');
      expect(new Set(layers(model).map(({ role }) => role))).toEqual(new Set(['q', 'k', 'v', 'o', 'up', 'down']));
    }));

  test('a vocabulary without tensors', () =>
    withModel(shared('data', 'formats', 'gguf', 'ggml-vocab-gpt-2.gguf'), (model) => {
      expect(model.cannotRun).toContain('no tensor "token_embd.weight"');
    }));
});
