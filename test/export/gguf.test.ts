import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gguf } from '@huggingface/gguf';
import { describe, expect, test } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizer';
import { exporterFor } from '../../src/engine/export/table';
import { planExport } from '../../src/engine/exporting';
import { ggufFile, ggufKey } from '../../src/formats/gguf/write';
import { writeOutputFile } from '../../src/formats/output';
import {
  compress,
  exported,
  floatEntry,
  opened,
  outputOf,
  storedBytes,
  workOf,
  writeExport,
  writeLlama,
} from '../support/exports';
import { gaussian, maxDifference } from '../support/layers';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { expectLikeTransformers, relativeError } from '../support/networks';

const scratch = scratchFolder();
const at = (...parts) => join(scratch, ...parts);
const family = (...parts) => join(root, 'test/fixtures/architectures', ...parts);
const llama = writeLlama(at('llama'));
const layerTypes = ({ tensors }) => [
  ...new Set(tensors.filter((tensor) => tensor.compressible).map(({ dtype }) => dtype)),
];
const withoutTokenizer = (warnings) => warnings.filter((warning) => !warning.includes('no tokenizer'));
const ROUNDING_OF_Q8_0 = 0.05;

function expectResults(copy, { results }, tolerance = 0) {
  for (const name of results.names) {
    expect(maxDifference(copy.readMatrix(name).data, results.get(name).core.data), name).toBeLessThanOrEqual(tolerance);
  }
}

describe("in the checkpoint's own types", () => {
  const quantized = async (type, name) =>
    (await exported(await opened(llama), `gguf-${type}`, workOf(), at(name))).copy;

  test('a file without results is unchanged, with types that are unknown or not decoded', async () => {
    const strange = {
      name: 'strange',
      dtype: 'GGML_TYPE_99',
      shape: [1, 8],
      bytes: 64,
      data: () => gaussian(1, 16, 1).data,
    };
    writeOutputFile(
      at('strange.gguf'),
      ggufFile([ggufKey('general.alignment', 'u32', 64)], [strange, floatEntry('b', [1], [1])]),
    );
    for (const path of [at('strange.gguf'), join(root, 'test/fixtures/storage/blocks.gguf')]) {
      await exported(await opened(path), undefined, workOf(), at('same.gguf'));
      expect(readFileSync(at('same.gguf')).equals(readFileSync(path))).toBe(true);
    }
  });

  test.each(['q4_0', 'q8_0'])('a mask keeps %s', async (type) => {
    const model = await quantized(type, `${type}.gguf`);
    const work = compress(model, 'wanda');
    const { copy, warnings } = await exported(model, undefined, work, at(`${type}-masked.gguf`));
    expect([copy.tensors, warnings]).toEqual([model.tensors, []]);
    expectResults(copy, work);
  });

  test('a mask keeps Q5_0', async () => {
    const model = await opened(join(root, 'test/fixtures/storage/blocks.gguf'));
    const work = compress(model, 'magnitude', {}, ({ name }) => name === 'Q5_0');
    const { copy } = await exported(model, undefined, work, at('q5_0-masked.gguf'));
    expect(copy.tensor('Q5_0').dtype).toBe('Q5_0');
    expectResults(copy, work);
  });

  test('a grid that the type can hold keeps it, and other results become F16 with one warning', async () => {
    const model = await quantized('q4_1', 'q4_1.gguf');
    const onGrid = compress(model, 'rtn', { options: { grid: 'q4_0' } });
    const kept = await exported(model, undefined, onGrid, at('on-grid.gguf'));
    expect(layerTypes(kept.copy)).toEqual(['Q4_1']);
    expectResults(kept.copy, onGrid);

    const work = compress(model, 'sparsegpt', {}, ({ block }) => block === 0);
    const { copy, warnings } = await exported(model, undefined, work, at('updated.gguf'));
    expect(warnings).toEqual([expect.stringMatching(/written as F16: blk.0.attn_q.weight and 6 other tensors/)]);
    expectResults(copy, work, 1e-3);
    for (const { name } of model.tensors.filter(({ name }) => !work.results.names.has(name))) {
      expect(storedBytes(copy, name).equals(storedBytes(model, name)), name).toBe(true);
    }
    const records = ({ checkpoint }) => checkpoint.keys.map((key) => key.record());
    expect(records(copy)).toEqual(records(model));
  });
});

describe('in a named type', () => {
  test.each(['q4_0', 'q4_1', 'q8_0'])("GPTQ's codes on the grid of %s are written unchanged", async (type) => {
    const model = await opened(llama);
    const work = compress(model, 'gptq', exporterFor(model, `gguf-${type}`).gridDefaults);
    const { copy, warnings } = await exported(model, `gguf-${type}`, work, at(`gptq-${type}.gguf`));
    expect([layerTypes(copy), withoutTokenizer(warnings)]).toEqual([[type.toUpperCase()], []]);
    const values = (matrix) => matrix.data.toSorted();
    const solved = (module) => work.results.get(`model.layers.1.${module}.weight`).core;
    expect(maxDifference(copy.readMatrix('blk.1.ffn_down.weight').data, solved('mlp.down_proj').data)).toBe(0);
    expect(maxDifference(values(copy.readMatrix('blk.1.attn_q.weight')), values(solved('self_attn.q_proj')))).toBe(0);
    expect(relativeError(await outputOf(copy), await outputOf(model, work))).toBeLessThan(ROUNDING_OF_Q8_0);
    const { metadata, tensorInfos } = await gguf(at(`gptq-${type}.gguf`), { allowLocalFile: true });
    expect(metadata).toMatchObject({
      'general.file_type': { q4_0: 2, q4_1: 3, q8_0: 7 }[type],
      'general.quantization_version': 2,
    });
    expect(tensorInfos.find(({ name }) => name === 'blk.0.ffn_down.weight').shape).toEqual([96n, 64n]);
  });

  test("the format's defaults reach the method that they name, and yield to the user's options", async () => {
    const workspace = { model: await opened(llama), source: { lacks: () => undefined } };
    const optionsOf = (methods, options) => {
      const target = { path: at('planned.gguf'), format: 'gguf-q4_0', solveOnGrid: true };
      const [{ chain }] = planExport(workspace, [{ methods, options }], target).outcome.values();
      return chain.map(({ request }) => request.options);
    };
    expect(optionsOf(['rtn'])).toMatchObject([{ grid: 'q4_0', clipping: false }]);
    expect(optionsOf(['sparsegpt', 'gptq'])).toMatchObject([{ damping: 0.01 }, { grid: 'q4_0', damping: 0.1 }]);
    expect(optionsOf(['gptq'], { damping: 0.2 })).toMatchObject([{ damping: 0.2, clipping: true }]);
  });

  test('other results are rounded with a warning, and odd widths become F16', async () => {
    const model = await opened(writeLlama(at('odd'), { intermediate_size: 40 }));
    const work = compress(model, 'magnitude');
    const { copy, warnings } = await exported(model, 'gguf-q4_1', work, at('odd.gguf'));
    expect(withoutTokenizer(warnings)).toEqual([
      expect.stringMatching(/multiple of 32.*blk|multiple of 32.*down_proj/),
      expect.stringContaining('was rounded'),
    ]);
    expect(layerTypes(copy)).toEqual(['Q4_1', 'F16']);
    const { kept } = work.results.get('model.layers.0.mlp.up_proj.weight').mask;
    expect(
      copy.readMatrix('blk.0.ffn_up.weight').data.filter((value, index) => !kept[index] && value !== 0).length,
    ).toBe(0);
  });
});

describe('conversion', () => {
  const BOTH_WAYS = [
    'llama',
    'llama-linear-biased',
    'llama-yarn',
    'qwen2',
    'qwen3',
    'gemma3',
    'phi3-short',
    'phi3-long-sliding',
    'gpt2',
    'gpt-neox',
    'gpt-neox-sequential',
  ];

  test.each([...BOTH_WAYS, 'llama-llama3-tied'])("of %s to GGUF gives Transformers' output", async (name) => {
    await exported(await opened(family(name)), 'gguf', workOf(), at(`${name}.gguf`));
    await expectLikeTransformers(at(`${name}.gguf`), family(name));
  });

  test.each(BOTH_WAYS)("of %s from GGUF gives Transformers' output", async (name) => {
    const { copy } = await exported(
      await opened(family(name, 'model.gguf')),
      'safetensors',
      workOf(),
      at(`${name}-folder`),
    );
    const shapes = ({ tensors }) => tensors.map((tensor) => `${tensor.name} ${tensor.shape}`).sort();
    expect(shapes(copy)).toEqual(shapes(await opened(family(name))));
    await expectLikeTransformers(at(`${name}-folder`), family(name));
  });

  test("brings Llama 3's scaling back, in a BF16 folder if the file is quantized", async () => {
    const scaling = {
      rope_type: 'llama3',
      factor: 32,
      low_freq_factor: 1,
      high_freq_factor: 4,
      original_max_position_embeddings: 8192,
    };
    const model = await opened(
      writeLlama(at('llama3'), { rope_scaling: scaling, rope_theta: 500_000, rms_norm_eps: 1e-5 }),
    );
    const there = await exported(model, 'gguf-q8_0', workOf(), at('llama3.gguf'));
    const { copy } = await exported(there.copy, 'safetensors', workOf(), at('llama3-back'));
    expect(copy.checkpoint.config).toMatchObject({ ...model.checkpoint.config, torch_dtype: 'bfloat16' });
    expect(new Set(copy.tensors.map(({ dtype }) => dtype))).toEqual(new Set(['BF16']));
  });

  test('moves codes, scales and factors with their rows', async () => {
    const { copy: model } = await exported(await opened(llama), 'gguf', workOf(), at('float.gguf'));
    const work = compress(model, 'rtn', { groupSize: 16 });
    const { copy } = await exported(model, 'compressed-tensors', work, at('packed-from-gguf'));
    expect(relativeError(await outputOf(copy), await outputOf(model, work))).toBeLessThan(1e-5);
  });

  test.each([
    ['opt', /its architecture is "opt"/],
    ['gpt2-scaled-by-depth', /cannot express its attention scale/],
    ['llama-dynamic-features', /no head/],
  ])('refuses %s', async (name, cause) => {
    await expect(writeExport(await opened(family(name)), 'gguf-f16', workOf(), at('never'))).rejects.toThrow(cause);
  });

  test('warns of a window that llama.cpp ignores', async () => {
    const { warnings } = await exported(await opened(family('mistral')), 'gguf', workOf(), at('mistral.gguf'));
    expect(withoutTokenizer(warnings)).toEqual([expect.stringContaining('differs after 17 tokens')]);
  });

  test('writes one plain file for a GGUF model that cannot be a folder', async () => {
    const model = await opened(family('llama-llama3-tied', 'model.gguf'));
    const { copy, warnings } = await exported(model, 'safetensors', workOf(), at('flat.safetensors'));
    expect(statSync(at('flat.safetensors')).isFile()).toBe(true);
    expect(copy.tensors.map(({ name }) => name)).toEqual(model.tensors.map(({ name }) => name));
    expect(warnings).toEqual([expect.stringContaining('cannot express its rotary scaling')]);
  });
});

describeShared('files written by llama.cpp', () => {
  test('stories260K goes to a folder and back with its tokens and output', async () => {
    const model = await opened(shared('data/models/stories260K/stories260K.gguf'));
    const folder = await exported(model, 'safetensors', workOf(), at('stories'));
    const back = await exported(folder.copy, 'gguf', workOf(), at('stories.gguf'));
    const text = `${readFileSync(shared('data/text/tinystories-sample.txt'), 'utf8').slice(0, 5000)} 日本`;
    for (const { copy, warnings } of [folder, back]) {
      expect(warnings).toEqual([]);
      expect(loadTokenizer(copy.checkpoint).encode(text)).toEqual(loadTokenizer(model.checkpoint).encode(text));
      expect(relativeError(await outputOf(copy), await outputOf(model))).toBeLessThan(1e-5);
    }
    for (const key of ['tokens', 'token_type', 'bos_token_id', 'eos_token_id'].map(
      (name) => `tokenizer.ggml.${name}`,
    )) {
      expect(back.copy.checkpoint.config[key]).toEqual(model.checkpoint.config[key]);
    }
  });

  test('a split file is written as the whole one', async () => {
    const { copy } = await exported(
      await opened(shared('data/formats/gguf/dummy-00001-of-00002.gguf')),
      undefined,
      workOf(),
      at('joined.gguf'),
    );
    const whole = await opened(shared('data/formats/gguf/dummy.gguf'));
    expect([copy.tensors, copy.checkpoint.config]).toEqual([whole.tensors, whole.checkpoint.config]);
  });
});
