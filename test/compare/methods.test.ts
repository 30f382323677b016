import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadResult } from '../../src/engine/stored';
import { describeSetting } from '../../src/protocol/format';
import { parseSetting } from '../../src/protocol/parse-setting';
import { recipeOf, SAMPLE_MODEL, testEngine, writeMatrices } from '../support/engine';
import { gaussian } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { sum } from '../support/plain';

const folder = scratchFolder();
const { ask, cache } = testEngine(join(folder, 'cache'));
const tensor = 'model.layers.0.self_attn.k_proj.weight';
const withSteps = (steps) => recipeOf(SAMPLE_MODEL, steps, { samples: 2, length: 128 });
const compare = (settings, run, { steps = [], emit } = {}) =>
  ask('compareMethods', { recipe: withSteps(steps), tensor, settings, run }, emit && { emit });
const idsOf = ({ trials }) => trials.map(({ id }) => id);

test('lists the layer-wise methods that take each setting, and runs none unasked', async () => {
  const listed = await compare([{ pattern: '4:8' }, { bits: 3 }]);
  expect(idsOf(listed)).toEqual(expect.arrayContaining(['wanda 4:8', 'sparsegpt 4:8', 'rtn 3 bits', 'gptq 3 bits']));
  const whole = (await ask('methods', {})).filter(({ scope }) => scope === 'model').map(({ id }) => `${id} 4:8`);
  expect(whole).not.toEqual([]);
  for (const id of [...whole, 'osscar 4:8', 'sparsegpt 3 bits', 'wanda 3 bits', 'optima'])
    expect(idsOf(listed)).not.toContain(id);
  expect(listed.trials.filter(({ state }) => state)).toEqual([]);
  const secondsOf = (id) => listed.trials.find((trial) => trial.id === id).estimatedSeconds;
  expect(secondsOf('obq 3 bits')).toBeGreaterThan(secondsOf('rtn 3 bits'));
});

test('says why a method cannot run', async () => {
  const { trials, refused } = await compare([{ pattern: '2:5' }]);
  expect(trials).toEqual([]);
  expect(refused).toContainEqual({
    title: 'Wanda 2:5',
    reason: expect.stringContaining('does not divide the width 128'),
  });
  const bare = recipeOf(writeMatrices(join(folder, 'bare.safetensors'), { 'fc.weight': gaussian(8, 8, 1) }));
  const listed = await ask('compareMethods', { recipe: bare, tensor: 'fc.weight', settings: [{ pattern: '2:4' }] });
  expect(idsOf(listed)).toContain('magnitude 2:4');
  expect(listed.refused).toContainEqual({ title: 'Wanda 2:4', reason: expect.stringContaining('needs to calibrate') });
});

test('fills the results in one by one, each the same as its step gives, with the overlap of their masks', async () => {
  const run = ['magnitude 2:4', 'wanda 2:4', 'sparsegpt 2:4', 'wanda 75%', 'rtn 4 bits'];
  const settings = [{ pattern: '2:4' }, { sparsity: 0.75 }, { bits: 4 }];
  const counts = [];
  const emit = ({ kind, trials }) => kind === 'trials' && counts.push(trials.filter(({ state }) => state).length);
  const { trials, overlap } = await compare(settings, run, { emit });
  const solved = trials.filter(({ state }) => state);
  expect(counts).toEqual([0, 1, 2, 3, 4]);
  expect(solved.map(({ id }) => id).sort()).toEqual(run.toSorted());
  for (const { step, state } of solved)
    expect((await ask('apply', { recipe: withSteps([step]) })).layers).toMatchObject([state]);
  expect(overlap.ids.toSorted()).toEqual(run.slice(0, 4).sort());
  const masks = overlap.ids.map((id) => [
    ...loadResult(cache, solved.find((trial) => trial.id === id).state.result).mask.kept,
  ]);
  const plain = masks.map((a) => masks.map((b) => sum(a.map((kept, k) => kept * b[k])) / Math.min(sum(a), sum(b))));
  expect(overlap.shares).toEqual(plain);
  expect(await compare(settings)).toMatchObject({ trials, overlap });
});

test("builds on the layer's earlier result", async () => {
  const steps = [{ methods: ['wanda'], pattern: '2:4', layers: [tensor], inputs: 'dense' }];
  const { trials } = await compare([{ bits: 4 }], ['gptq 4 bits', 'optima'], { steps });
  const stateOf = (id) => trials.find((trial) => trial.id === id).state;
  expect(stateOf('gptq 4 bits')).toMatchObject({ method: 'wanda,gptq', structure: '2:4, 4 bits' });
  expect(stateOf('optima').error).toBeLessThan((await ask('apply', { recipe: withSteps(steps) })).layers[0].error);
});

test('a typed setting reads back from its own words, and nothing else is one', () => {
  for (const setting of [{ pattern: '3:8' }, { sparsity: 0.625, rank: 8 }, { pattern: '2:4', bits: 4, groupSize: 64 }])
    expect(parseSetting(describeSetting(setting))).toEqual(setting);
  for (const text of ['', 'half', '100%', '9 bits', '2:4 50%', '2:4 please'])
    expect(parseSetting(text)).toBeUndefined();
});
