import { readdirSync, readFileSync, truncateSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Cancelled } from '../../src/base/errors';
import { Cache, keyOf } from '../../src/engine/cache';
import { loadResult } from '../../src/engine/stored';
import { CONTROL } from '../../src/protocol/rpc';
import { recipeOf, SAMPLE_MODEL, testEngine, writeMatrices } from '../support/engine';
import { correlatedGram, gaussian } from '../support/layers';
import { root, scratchFolder } from '../support/needs';

const folder = scratchFolder();
const { ask, cache } = testEngine(join(folder, 'cache'));
const other = testEngine(join(folder, 'other cache'));
const few = { samples: 4, length: 128 };
const name = 'model.layers.1.mlp.up_proj.weight';
const apply = (steps, call) => ask('apply', { recipe: recipeOf(SAMPLE_MODEL, steps, few) }, call);
const wanda = { methods: ['wanda'], layers: [name], pattern: '2:4' };

describe('the step log', () => {
  test('a later step keeps the mask, and equals the same methods in one step', async () => {
    const [pruned] = (await apply([wanda])).layers;
    const [twoSteps] = (await apply([wanda, { methods: ['gptq'], layers: [name], bits: 4 }])).layers;
    const [oneStep] = (await apply([{ ...wanda, methods: ['wanda', 'gptq'], bits: 4 }])).layers;
    expect(twoSteps).toMatchObject({ method: 'wanda,gptq', error: oneStep.error, structure: '2:4, 4 bits' });
    expect(loadResult(cache, twoSteps.result).mask).toEqual(loadResult(cache, pruned.result).mask);
  });

  test('pruning again is refused, unless it starts from the dense weights', async () => {
    const again = { methods: ['magnitude'], layers: [name], sparsity: 0.7 };
    await expect(apply([wanda, again])).rejects.toThrow(/magnitude cannot run on a layer that is already pruned/);
    expect((await apply([wanda, { ...again, fromDense: true }])).layers).toMatchObject([
      { method: 'magnitude', structure: '70%' },
    ]);
  });

  test('a step without methods restores its layers and leaves the others', async () => {
    const whole = { methods: ['wanda'] };
    const before = (await apply([whole])).layers;
    expect((await apply([whole, { methods: [], layers: [name] }])).layers).toEqual(
      before.filter((layer) => layer.name !== name),
    );
  });

  test('a cancelled run resumes, and ends with the bytes of an unbroken one', async () => {
    const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['sparsegpt'], sparsity: 0.6 }], few);
    let polls = 0;
    await other.ask('export', { recipe, target: { path: join(folder, 'unbroken') } }, { control: () => polls++ * 0 });
    let left = Math.floor(polls / 2);
    const target = { path: join(folder, 'resumed') };
    await expect(
      ask('export', { recipe, target }, { control: () => (left-- > 0 ? CONTROL.run : CONTROL.cancel) }),
    ).rejects.toThrow(Cancelled);
    expect(readdirSync(folder).filter((file) => file.includes('resumed'))).toEqual([]);
    let pollsAgain = 0;
    await ask('export', { recipe, target }, { control: () => pollsAgain++ * 0 });
    expect(pollsAgain).toBeLessThan(0.8 * polls);
    const bytesOf = (model) => readFileSync(join(folder, model, 'model.safetensors'));
    expect(bytesOf('resumed').equals(bytesOf('unbroken'))).toBe(true);
  });

  test('a run that was stopped early replays to the same result elsewhere', async () => {
    const step = { methods: ['armor'], layers: [name], options: { iterations: 100_000 } };
    let polls = 0;
    const stopped = await apply([step], { control: () => (polls++ < 30 ? CONTROL.run : CONTROL.stopEarly) });
    expect(stopped.stopAfter).toBeGreaterThan(1);
    const replayed = await other.ask('apply', {
      recipe: recipeOf(SAMPLE_MODEL, [{ ...step, stopAfter: stopped.stopAfter }], few),
    });
    expect(replayed.layers[0]).toMatchObject({ error: stopped.layers[0].error, result: stopped.layers[0].result });
  });

  test('the estimate falls to nothing once the work is cached', async () => {
    const recipe = recipeOf(SAMPLE_MODEL, [{ methods: ['nowag'], sparsity: 0.3 }], few);
    expect((await ask('estimate', { recipe })).seconds).toBeGreaterThan(0);
    await ask('apply', { recipe });
    expect((await ask('estimate', { recipe })).seconds).toBe(0);
  });
});

describe('the cache', () => {
  test('a checkpoint that changes on disk is computed anew', async () => {
    const path = join(folder, 'changing.safetensors');
    const errorFor = async (seed) => {
      writeMatrices(path, { 'fc.weight': gaussian(8, 8, seed) });
      return (await ask('apply', { recipe: recipeOf(path, [{ methods: ['magnitude'] }]) })).layers[0].error;
    };
    expect(await errorFor(1)).not.toBe(await errorFor(2));
  });

  test('damaged statistics are gathered again', async () => {
    const [first] = (await apply([wanda])).layers;
    truncateSync(join(cache.folder, first.statistics), 100);
    const [second] = (await apply([{ ...wanda, seed: 1 }])).layers;
    expect(second.error).toBe(first.error);
  });

  test('trimming removes the oldest entries, and nothing that is not an entry', () => {
    const small = join(folder, 'small');
    const keys = [0, 1, 2].map((age) => keyOf(age));
    for (const [age, key] of keys.entries()) {
      new Cache(small).put(key, new Uint8Array(1000).fill(255));
      utimesSync(join(small, key), 1000 - age, 1000 - age);
    }
    writeFileSync(join(small, 'notes.txt'), 'x'.repeat(5000));
    new Cache(small, 2500).trim();
    expect(readdirSync(small).sort()).toEqual([keys[0], keys[1], 'notes.txt'].sort());
  });
});

describe('recipe files', () => {
  test('paths are stored relative to the recipe', async () => {
    const recipe = recipeOf(join(folder, 'a b', 'é.gguf'), [wanda], { path: join(folder, 'text.txt') });
    const path = join(folder, 'a b', 'é.gguf.sparselens.json');
    await ask('writeRecipe', { recipe, path });
    expect(JSON.parse(readFileSync(path, 'utf8'))).toMatchObject({
      checkpoint: 'é.gguf',
      calibration: { path: '../text.txt' },
    });
    expect(await ask('readRecipe', { path })).toEqual(recipe);
  });

  test('a recipe and a statistics file of version 1 open whole', async () => {
    const path = join(root, 'test', 'fixtures', 'version-1', 'model.safetensors.sparselens.json');
    const recipe = await ask('readRecipe', { path });
    expect(recipe.steps).toEqual(JSON.parse(readFileSync(path, 'utf8')).steps);
    const { layers } = await ask('apply', { recipe });
    expect(layers.map(({ name, method, structure }) => [name, method, structure])).toEqual([
      ['a.weight', 'sparsegpt,gptq', '2:4, 4 bits'],
      ['b.weight', 'wanda', '25%'],
    ]);
  });

  test('newer versions are refused by name', async () => {
    const path = join(folder, 'new.sparselens.json');
    writeFileSync(path, '{"version": 2, "other": 1}');
    await expect(ask('readRecipe', { path })).rejects.toThrow(/version 2. Update SparseLens/);
    const model = writeMatrices(join(folder, 'tiny.safetensors'), { 'a.weight': gaussian(4, 8, 1) });
    const stats = writeMatrices(
      join(folder, 'new.safetensors'),
      { 'a.weight.gram': correlatedGram(8, 1) },
      { 'sparselens.statistics': '2' },
    );
    await expect(ask('apply', { recipe: recipeOf(model, [], { stats }) })).rejects.toThrow(
      /version 2. Update SparseLens/,
    );
  });
});
