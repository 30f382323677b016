import { join } from 'node:path';
import { afterEach, expect, test } from 'vitest';
import { setMemoryLimit } from '../../src/base/memory';
import { loadStatistics } from '../../src/engine/stored';
import { recipeOf, SAMPLE_MODEL, SAMPLE_TEXT, testEngine } from '../support/engine';
import { scratchFolder } from '../support/needs';
import { tinyCalibration, tinyModel } from '../support/training';

const folder = scratchFolder();
const { ask, cache } = testEngine(join(folder, 'cache'));
const calibration = { samples: 4, length: 32 };
const stepWith = (sampledCalibration, options = {}) => ({
  methods: ['kronecker'],
  pattern: '2:4',
  options: { sampledCalibration, ...options },
});
const recipeWith = (...given) => recipeOf(SAMPLE_MODEL, [stepWith(...given)], calibration);

afterEach(() => setMemoryLimit());

test('sampled windows join the calibration, and a fit to few tokens gets better by them', async () => {
  const data = { path: SAMPLE_TEXT, samples: 16, length: 32 };
  const perplexities = [];
  for (const windows of [0, 60]) {
    const recipe = recipeWith(windows, { target: 'dense' });
    const { layers } = await ask('apply', { recipe });
    const counts = layers.map(({ statistics }) => loadStatistics(cache, statistics)[0].data.tokens);
    expect(new Set(counts)).toEqual(new Set([(4 + windows) * 32]));
    perplexities.push((await ask('evaluate', { recipe, data })).compressed.perplexity);
  }
  expect(perplexities[1]).toBeLessThan(0.9 * perplexities[0]);
});

test('the estimate counts them until the step has run, and a lost statistic comes back the same', async () => {
  const recipe = recipeWith(20);
  const secondsOf = async (asked) => (await ask('estimate', { recipe: asked })).seconds;
  expect(await secondsOf(recipe)).toBeGreaterThan(await secondsOf(recipeWith(0)));
  const { statistics: handle } = (await ask('apply', { recipe })).layers[10];
  expect(await secondsOf(recipe)).toBe(0);
  const before = cache.get(handle);
  cache.remove(handle);
  await ask('restore', { recipe, handle });
  expect(cache.get(handle)).toEqual(before);
});

test('what cannot write text is refused before any work', async () => {
  const estimate = (model, data, windows = 2) =>
    ask('estimate', { recipe: recipeOf(model, [stepWith(windows)], data) });
  await expect(estimate(tinyModel('bert'), tinyCalibration(folder))).rejects.toThrow('needs a language model');
  const stats = join(folder, 'stats.safetensors');
  await ask('writeStatistics', { recipe: recipeOf(SAMPLE_MODEL, [], calibration), path: stats });
  await expect(estimate(SAMPLE_MODEL, { stats })).rejects.toThrow('cannot use a statistics file');
  setMemoryLimit(3e8);
  await expect(estimate(SAMPLE_MODEL, calibration, 2000)).rejects.toThrow('Sampling text needs about');
});
