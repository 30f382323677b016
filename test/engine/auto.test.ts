// `auto` on a clock that runs as the work is expected to, so that no case depends on the machine's speed.
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { loadResult } from '../../src/engine/stored';
import { CONTROL } from '../../src/protocol/rpc';
import { recipeOf, SAMPLE_MODEL, SAMPLE_TEXT, testEngine, writeMatrices } from '../support/engine';
import { gaussian } from '../support/layers';
import { scratchFolder } from '../support/needs';

const clock = vi.hoisted(() => ({ ms: 0, slowness: 1 }));
vi.mock('../../src/engine/speed', () => ({ secondsFor: (flops) => flops / 1e9 }));
vi.mock('../../src/engine/apply', async (original) => {
  const real = await original();
  return {
    ...real,
    async applySteps(workspace, steps, monitor, ...rest) {
      const { estimateSteps } = await import('../../src/engine/estimate');
      const { seconds } = await estimateSteps(workspace, steps, monitor);
      const started = clock.ms;
      const progress = (fraction, message) => {
        clock.ms = Math.max(clock.ms, started + 1000 * seconds * clock.slowness * (fraction || 0));
        monitor.progress(fraction, message);
      };
      return real.applySteps(workspace, steps, { ...monitor, progress }, ...rest);
    },
  };
});

const folder = scratchFolder();
const { ask, cache } = testEngine(join(folder, 'cache'));
const calibration = { samples: 8, length: 32 };
const auto = (timeBudget, rest = { pattern: '2:4' }) => ({ methods: ['auto'], options: { timeBudget }, ...rest });
const apply = (steps, call?) => ask('apply', { recipe: recipeOf(SAMPLE_MODEL, steps, calibration) }, call);
const secondsOf = async (steps) =>
  (await ask('estimate', { recipe: recipeOf(SAMPLE_MODEL, steps, calibration) })).seconds;
const methodsOf = ({ steps }) => steps.map(({ methods }) => methods.join());
async function perplexityOf(steps) {
  const data = { path: SAMPLE_TEXT, samples: 16, length: 64 };
  return (await ask('evaluate', { recipe: recipeOf(SAMPLE_MODEL, steps, calibration), data })).compressed.perplexity;
}

beforeEach(() => {
  clock.slowness = 1;
  vi.spyOn(performance, 'now').mockImplementation(() => clock.ms);
});
afterEach(() => vi.restoreAllMocks());

describe('with time to spare', () => {
  let chosen;

  test('it prunes to plain 2:4 and distills, both on sampled text, and keeps its budget', async () => {
    const started = clock.ms;
    chosen = await apply([auto(240)]);
    expect(methodsOf(chosen)).toEqual(['kronecker', 'distill']);
    expect(chosen.steps[0].options.sampledCalibration).toBeGreaterThan(0);
    expect(chosen.steps[1].options.sampledWindows).toBeGreaterThan(0);
    expect((clock.ms - started) / 1000).toSatisfy((seconds) => seconds > 200 && seconds <= 240);
    for (const { parts, sparsity, structure, result } of chosen.layers) {
      expect([parts, sparsity, structure]).toEqual([['mask'], 0.5, '2:4']);
      const { data } = loadResult(cache, result).core;
      const kept = (at) => data.subarray(at, at + 4).filter((value) => value !== 0).length;
      expect(Array.from({ length: data.length / 4 }, (_, group) => kept(4 * group)).every((n) => n <= 2)).toBe(true);
    }
  });

  test('each of its steps does better than what comes before', async () => {
    const swept = await perplexityOf([{ methods: ['sparsegpt'], pattern: '2:4' }]);
    const oneShot = await perplexityOf(chosen.steps.slice(0, 1));
    expect(oneShot).toBeLessThan(swept);
    expect(await perplexityOf(chosen.steps)).toBeLessThan(oneShot);
  });

  test('its steps give the same results without it, and the same request the same steps', async () => {
    const results = ({ layers }) => layers.map(({ result }) => result);
    expect(results(await apply(chosen.steps))).toEqual(results(chosen));
    clock.slowness = 50;
    expect((await apply([auto(240)])).steps).toEqual(chosen.steps);
  });

  test('a cancelled run resumes with the step that it had chosen', async () => {
    let message = '';
    const call = {
      emit: (event) => (message = event.message ?? message),
      control: () => (message.startsWith('Distilling') ? CONTROL.cancel : CONTROL.run),
    };
    // Another request, with a budget so near that it makes the same choice.
    await expect(apply([auto(240.001)], call)).rejects.toThrow();
    // No new choice could afford this step.
    clock.slowness = 1000;
    expect((await apply([auto(240.001)])).steps[0]).toEqual(chosen.steps[0]);
  });
});

test('a budget too short for anything gets the quickest method, and a warning', async () => {
  const state = await apply([auto(0.01, { sparsity: 0.6 })]);
  expect(methodsOf(state)).toEqual(['magnitude']);
  expect(state.warnings.join()).toContain('more than its time budget');
});

test('a trial that runs past the deadline keeps its result', async () => {
  clock.slowness = 1000;
  const state = await apply([auto(60, { pattern: '2:4', layers: ['*.1.mlp.up_proj'] })]);
  expect(methodsOf(state)).toEqual(['kronecker']);
  expect(state.warnings.join()).toContain('more than its time budget');
});

test('a size is met by bit widths, and a pin holds', async () => {
  const pins = [{ layers: '*.0.mlp.down_proj', bits: 8 }];
  const { steps, layers } = await apply([auto(300, { size: 900_000, pins })]);
  expect(steps).toMatchObject([{ methods: ['gptq'], allocate: 'dp', size: 900_000 }]);
  expect(layers.find(({ name }) => name.includes('.0.mlp.down_proj')).structure).toBe('8 bits');
  expect(new Set(layers.map(({ structure }) => structure)).size).toBeGreaterThan(2);
});

test('bits give a quantizer, after the pruner if there is a pattern too', async () => {
  const layers = ['*.0.*'];
  expect(methodsOf(await apply([auto(40, { bits: 4, layers })]))).toEqual(['gptq']);
  const both = await apply([auto(40, { bits: 4, pattern: '2:4', layers })]);
  expect([methodsOf(both), both.layers[0].structure]).toEqual([['kronecker,gptq'], '2:4, 4 bits']);
});

test('a checkpoint that cannot be run is pruned by its weights, with a warning', async () => {
  const path = writeMatrices(join(folder, 'plain.safetensors'), { 'fc.weight': gaussian(16, 32, 1) });
  const state = await ask('apply', { recipe: recipeOf(path, [auto(100)]) });
  expect(methodsOf(state)).toEqual(['magnitude']);
  expect(state.warnings.join()).toContain('by the weights alone');
});

test('the estimate is its budget, and bad requests are refused before any work', async () => {
  expect(await secondsOf([auto(777)])).toBe(777);
  await expect(secondsOf([auto(-1)])).rejects.toThrow('positive number of seconds');
  await expect(secondsOf([{ methods: ['auto'], options: { timeBudgte: 1 } }])).rejects.toThrow('timeBudget');
  await expect(secondsOf([{ methods: ['auto', 'gptq'] }])).rejects.toThrow('the one method of a step');
  await expect(secondsOf([auto(9, { pattern: '2:7' })])).rejects.toThrow('does not divide');
});
