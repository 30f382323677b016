import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { recipeOf, testEngine } from '../support/engine';
import { describeShared, scratchFolder, shared } from '../support/needs';

describeShared('a llama2.c checkpoint', () => {
  const folder = scratchFolder();
  const { ask, models } = testEngine(join(folder, 'cache'));
  const file = (extension) => shared('data', 'models', 'stories260K', `stories260K.${extension}`);

  test('holds the weights of the same model in GGUF', async () => {
    const [own, gguf] = [await models.get(file('bin')), await models.get(file('gguf'))];
    expect(own.tensors.map(({ name }) => name).sort()).toEqual(
      gguf.tensors
        .map(({ name }) => name)
        .filter((name) => name !== 'output.weight')
        .sort(),
    );
    for (const { name } of own.tensors) expect(own.readMatrix(name), name).toEqual(gguf.readMatrix(name));
  });

  test('is pruned into safetensors', async () => {
    const path = join(folder, 'pruned.safetensors');
    expect(
      (await ask('export', { recipe: recipeOf(file('bin'), [{ methods: ['magnitude'] }]), target: { path } })).layers,
    ).toHaveLength(35);
    expect((await models.get(path)).readMatrix('blk.4.ffn_up.weight').data.filter((value) => value === 0)).toHaveLength(
      172 * 32,
    );
  });

  test('opens with a problem when it is cut short', async () => {
    const path = join(folder, 'cut.bin');
    writeFileSync(path, readFileSync(file('bin')).subarray(0, 500_000));
    expect((await ask('inspect', { path })).problems).toEqual([expect.stringMatching(/truncated/)]);
  });
});
