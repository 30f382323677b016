import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { decode, encode } from '../../src/formats/storage-types';
import { denseOf } from '../../src/methods/result';
import {
  compress,
  exported,
  filesUnder,
  floatEntry,
  opened,
  outputOf,
  readJson,
  storedBytes,
  workOf,
  writeExport,
  writeLlama,
} from '../support/exports';
import { matrix, maxDifference, nm, unstructured } from '../support/layers';
import { root, scratchFolder } from '../support/needs';
import { relativeError } from '../support/networks';

const scratch = scratchFolder();
const at = (...parts) => join(scratch, ...parts);
const fixture = (...parts) => join(root, 'test/fixtures', ...parts);
const llama = writeLlama(at('llama'));
const SAME_OUTPUT = 1e-5;

describe('dense safetensors', () => {
  test('keeps shards, types, companions and untouched bytes', async () => {
    const folder = writeLlama(at('sharded'), { dtype: 'BF16', shards: 2 });
    mkdirSync(join(folder, '1_Pooling'));
    for (const name of ['tokenizer.json', '1_Pooling/config.json']) writeFileSync(join(folder, name), '{}');
    const kept = filesUnder(folder);
    for (const name of ['pytorch_model.bin', 'model.sparselens.json']) writeFileSync(join(folder, name), 'stale');
    const model = await opened(folder);
    const work = compress(model, 'sparsegpt', { pattern: nm(2, 4) }, ({ block }) => block === 1);
    const { copy, warnings } = await exported(model, undefined, work, at('sharded-out'));
    expect([filesUnder(at('sharded-out')), warnings]).toEqual([kept, []]);
    expect(readJson(at('sharded-out', 'model.safetensors.index.json')).weight_map).toEqual(
      readJson(folder, 'model.safetensors.index.json').weight_map,
    );
    for (const { name } of model.tensors) {
      const expected = work.results.names.has(name)
        ? encode('BF16', work.results.get(name).core.data)
        : storedBytes(model, name);
      expect(storedBytes(copy, name).equals(expected), name).toBe(true);
    }
  });

  test('of a file without results is that file', async () => {
    await exported(await opened(join(llama, 'model.safetensors')), undefined, workOf(), at('same.safetensors'));
    expect(readFileSync(at('same.safetensors')).equals(readFileSync(join(llama, 'model.safetensors')))).toBe(true);
  });

  test("stores GPT-2's weights transposed again", async () => {
    const model = await opened(fixture('architectures/gpt2'));
    const work = compress(model, 'magnitude', { pattern: nm(2, 4) });
    const { copy } = await exported(model, undefined, work, at('gpt2'));
    expect(copy.tensors).toEqual(model.tensors);
    for (const name of work.results.names) expect(copy.readMatrix(name)).toEqual(work.results.get(name).core);
  });

  test('clamps what float16 cannot hold, and says so', async () => {
    writeSafetensors(at('half.safetensors'), [floatEntry('w', [1, 3], [1, 2, 3], 'F16')]);
    const work = workOf({ w: { core: matrix([[1e6, 0, -7e4]]) } });
    const { copy, warnings } = await exported(
      await opened(at('half.safetensors')),
      undefined,
      work,
      at('half-out.safetensors'),
    );
    expect([...copy.readMatrix('w').data]).toEqual([65504, 0, -65504]);
    expect(warnings).toEqual([expect.stringMatching(/too large for F16.*: w\./)]);
  });

  test('from a PyTorch file keeps types and values', async () => {
    const model = await opened(fixture('pytorch/training.ckpt'));
    const { copy } = await exported(model, 'safetensors', workOf(), at('torch.safetensors'));
    expect(copy.tensors).toEqual(model.tensors);
    for (const { name } of model.tensors) expect(copy.readMatrix(name)).toEqual(model.readMatrix(name));
  });

  test('from a quantized checkpoint exempts the changed layers and copies the others', async () => {
    const model = await opened(fixture('storage/compressed-tensors'));
    const [changed, untouched] = ['int4_symmetric_group.weight', 'int4_asymmetric_group.weight'];
    const work = compress(model, 'magnitude', {}, ({ name }) => name === changed);
    const { copy, warnings } = await exported(model, undefined, work, at('quantized'));
    expect(copy.readMatrix(changed)).toEqual(work.results.get(changed).core);
    expect(storedBytes(copy, untouched)).toEqual(storedBytes(model, untouched));
    expect(copy.checkpoint.config.quantization_config.ignore).toEqual(['int4_symmetric_group']);
    expect(warnings).toEqual([expect.stringContaining('plain floats')]);
    const all = await exported(model, undefined, compress(model, 'magnitude'), at('unquantized'));
    expect(all.copy.checkpoint.config).toEqual({});
  });
});

describe('compressed-tensors', () => {
  test.each([
    ['int4_symmetric_group', 4, 8],
    ['int4_asymmetric_group', 4, 16],
    ['int8_symmetric_channel', 8, 32],
    ['int8_asymmetric_channel', 8, 32],
  ])("%s has the library's bytes and settings", async (module, bits, group) => {
    const model = await opened(fixture('storage/compressed-tensors'));
    const name = `${module}.weight`;
    const core = model.readMatrix(name);
    const [, { file, offset, bytes }] = model.checkpoint.storedAs(name);
    const scales = { rows: core.rows, cols: core.cols / group, data: decode('F32', file.read(offset, bytes)) };
    // The codes are read here without the product's reader, and the zero points follow from them.
    const packed = storedBytes(model, name);
    const codes = Uint8Array.from(core.data, (_, index) =>
      bits === 8 ? packed[index] : (packed[index >> 1] >> (4 * (index % 2))) & 15,
    );
    const zeroPoints = Uint8Array.from(
      scales.data,
      (scale, tile) => codes[tile * group] - core.data[tile * group] / scale,
    );
    const grid = {
      bits,
      codes,
      scales,
      tile: { rows: 1, cols: group },
      ...(module.includes('asym') && { zeroPoints }),
    };
    const { copy } = await exported(model, 'compressed-tensors', workOf({ [name]: { core, grid } }), at(module));
    const layout = ({ checkpoint }) => checkpoint.storedAs(name).map((part) => [part.name, part.dtype, part.shape]);
    expect(layout(copy)).toEqual(layout(model));
    expect(storedBytes(copy, name)).toEqual(packed);
    const groupsOf = ({ checkpoint }) => checkpoint.config.quantization_config.config_groups;
    expect(Object.values(groupsOf(copy))).toMatchObject([groupsOf(model)[module]]);
  });

  test('holds pruned layers of mixed widths exactly', async () => {
    const model = await opened(llama);
    const spec = ({ role, block }) => ({
      bits: { q: 3, k: 6, v: 8 }[role] ?? 4,
      groupSize: block ? 32 : undefined,
      options: { symmetric: role === 'k' },
    });
    const work = compress(model, 'magnitude,rtn', spec);
    const { copy } = await exported(model, 'compressed-tensors', work, at('mixed'));
    for (const name of work.results.names)
      expect(maxDifference(copy.readMatrix(name).data, work.results.get(name).core.data), name).toBe(0);
  });

  test.each([
    [llama, 'magnitude', {}, /none is/],
    [llama, 'rtn', { options: { grid: 'q4_1' } }, /no offsets/],
    [llama, 'gptq', { groupSize: 32, options: { activationOrder: true, staticGroups: false } }, /staticGroups/],
    [llama, 'hassle-free,rtn', { rank: 2 }, /has factors/],
    [fixture('architectures/gpt2'), 'rtn', {}, /torch.nn.Linear/],
  ])('refuses case %#', async (path, methods, spec, cause) => {
    const model = await opened(path);
    const work = compress(model, methods, spec, ({ role }) => role === 'o');
    await expect(writeExport(model, 'compressed-tensors', work, at('never'))).rejects.toThrow(cause);
  });
});

describe('peft', () => {
  test('writes the adapter that PEFT writes', async () => {
    const model = await opened(fixture('storage/peft'));
    const adapter = await opened(fixture('storage/peft/adapter'));
    const resultOf = (module) => {
      const [right, left] = ['A', 'B'].map((side) =>
        adapter.readMatrix(`base_model.model.${module}.lora_${side}.weight`),
      );
      return [`${module}.weight`, { core: model.readMatrix(`${module}.weight`), lowRank: { left, right } }];
    };
    const work = workOf(Object.fromEntries(['first', 'second'].map(resultOf)));
    const { copy } = await exported(model, 'peft', work, at('peft'));
    const ours = await opened(at('peft', 'adapter'));
    expect(ours.tensors).toEqual(adapter.tensors);
    for (const { name } of adapter.tensors) expect(storedBytes(ours, name)).toEqual(storedBytes(adapter, name));
    for (const { name } of model.tensors) expect(storedBytes(copy, name)).toEqual(storedBytes(model, name));
    const theirs = readJson(fixture('storage/peft/adapter/adapter_config.json'));
    expect({ ...theirs, target_modules: theirs.target_modules.sort() }).toMatchObject(
      readJson(at('peft/adapter/adapter_config.json')),
    );
    await expect(writeExport(model, 'peft', compress(model, 'magnitude'), at('never'))).rejects.toThrow(
      /no layer has any/,
    );
  });
});

describe('safetensors-slim', () => {
  const removable = ({ role }) => role === 'down' || role === 'o';

  test.each([
    ['llama', { intermediate_size: 12, num_attention_heads: 1, num_key_value_heads: 1, head_dim: 8 }],
    ['llama-linear-biased', { intermediate_size: 12 }],
    ['phi3-short', { intermediate_size: 12, num_attention_heads: 2 }],
    ['gpt2', { n_inner: 32 }],
    ['opt', { ffn_dim: 10 }],
    ['bert', { intermediate_size: 12 }],
    ['gemma3-multimodal', { text_config: { intermediate_size: 12 } }],
  ])('%s is smaller and computes the same', async (family, sizes) => {
    const model = await opened(fixture('architectures', family));
    const work = compress(model, 'osscar', { pattern: unstructured(0.5) }, removable);
    for (const name of work.results.names) {
      const { data } = denseOf(work.results.get(name));
      data.set(decode('F16', encode('F16', data)));
    }
    const { copy } = await exported(model, 'safetensors-slim', work, at(`slim-${family}`));
    expect(copy.checkpoint.config).toMatchObject(sizes);
    expect(relativeError(await outputOf(copy), await outputOf(model, work))).toBeLessThan(SAME_OUTPUT);
  });

  test('leaves the other settings as they are spelled', async () => {
    const model = await opened(fixture('architectures/gemma3'));
    await exported(model, 'safetensors-slim', compress(model, 'osscar', {}, removable), at('spelled'));
    expect(readFileSync(at('spelled', 'config.json'), 'utf8')).toContain('"final_logit_softcapping": 2.0,');
  });

  test('takes the size of the block that lost least, and needs every block pruned', async () => {
    const model = await opened(llama);
    const spec = ({ role, block }) => ({ pattern: unstructured(block || role === 'o' ? 0.75 : 0.25) });
    const work = compress(model, 'osscar', spec, removable);
    const { copy } = await exported(model, 'safetensors-slim', work, at('uneven'));
    expect(copy.checkpoint.config).toMatchObject({
      intermediate_size: 72,
      num_attention_heads: 2,
      num_key_value_heads: 2,
      head_dim: 16,
    });
    expect(relativeError(await outputOf(copy), await outputOf(model, work))).toBeLessThan(SAME_OUTPUT);
    const partial = compress(model, 'osscar', spec, (tensor) => removable(tensor) && tensor.block === 0);
    await expect(writeExport(model, 'safetensors-slim', partial, at('never'))).rejects.toThrow(/every block/);
  });
});
