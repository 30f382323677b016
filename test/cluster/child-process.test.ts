import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { afterEach, expect, test, vi } from 'vitest';
import { isWholeModel } from '../../src/protocol/routing';
import { RequestCancelled } from '../../src/protocol/rpc';
import { Control } from '../../src/protocol/worker-client';
import { root, scratchFolder } from '../support/needs';
import { engineProcessOf, isAlive, until } from '../support/processes.mjs';
import { describeWith, ENDLESS, exported, freshEngine, SOLVER, sampleRecipe, UP } from './support';

const folder = scratchFolder();

test.each([
  ['apply', { recipe: sampleRecipe({ methods: ['wanda'] }) }, true],
  ['apply', { recipe: sampleRecipe({ methods: ['wanda'], layers: ['*.up_proj.*'] }) }, true],
  ['apply', { recipe: sampleRecipe({ methods: ['wanda'] }, ENDLESS), seenSteps: 1 }, false],
  ['apply', { recipe: sampleRecipe({ methods: [] }) }, false],
  ['apply', { recipe: sampleRecipe({ methods: ['distill'], layers: [UP] }), trains: true }, true],
  ['calibrate', { layers: [UP] }, false],
  ['calibrate', {}, true],
  ['sensitivity', { unasked: true }, false],
  ['sensitivity', { cachedOnly: true }, false],
  ['compareMethods', { tensor: UP }, false],
  ['export', {}, true],
  ['estimate', {}, false],
])('request %#, %s, is told to be whole-model work or not', (name, params, whole) => {
  expect(isWholeModel(name, params)).toBe(whole);
});

describeWith([], 'the engine in a child process', () => {
  const engine = freshEngine(folder, 'process');
  afterEach(() => engine.close());

  function endless(act) {
    const control = new Control();
    const onEvent = ({ kind, iteration }) => kind === 'loss' && iteration > 0 && act(control);
    return engine.call('apply', { recipe: sampleRecipe(ENDLESS) }, control, onEvent);
  }

  test('hears Cancel and Stop Early in the middle of a solve', async () => {
    await expect(endless((control) => control.cancel())).rejects.toThrow(RequestCancelled);
    expect((await endless((control) => control.stopEarly())).stopAfter).toBeGreaterThan(0);
  });

  test('says once that it was killed, then resumes, and ends with the bytes of a thread', async () => {
    const recipe = sampleRecipe({ methods: ['armor'], layers: ['*.[01].mlp.*'], options: { iterations: 150 } });
    const solving = (names, last) => (event) => {
      if (event.kind !== 'progress' || !event.message.startsWith('model.')) return;
      if (!names.has(event.message) && names.add(event.message).size === last) {
        process.kill(engineProcessOf(process.pid), 'SIGKILL');
      }
    };
    const before = new Set();
    await expect(exported(engine, folder, recipe, undefined, solving(before, 2))).rejects.toThrow(
      /^The engine's process stopped \(SIGKILL.*resumes\.$/,
    );
    const done = await engine.call('estimate', {
      recipe: sampleRecipe({ ...recipe.steps[0], layers: [[...before][0]] }),
    });
    expect(done.seconds).toBe(0);
    const thread = freshEngine(folder);
    expect(await exported(engine, folder, recipe)).toEqual(await exported(thread, folder, recipe));
    await thread.close();
  });

  test('ends when it has been idle, and starts again for the next request', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    await engine.call('methods', {});
    const pid = engineProcessOf(process.pid);
    vi.advanceTimersByTime(60_000).useRealTimers();
    expect(await engine.call('methods', {})).not.toHaveLength(0);
    await until(() => !isAlive(pid));
    expect(engineProcessOf(process.pid)).toBeDefined();
  });

  test('dies with a parent that is killed during a solve', async () => {
    const contents = `import { WorkerClient } from './src/protocol/worker-client';
      const [script, cache, recipe] = process.argv.slice(2);
      new WorkerClient(script, () => ({ cache, threads: 1 }), 'process')
        .call('apply', { recipe: JSON.parse(recipe) }, undefined, ({ kind }) => kind === 'loss' && console.log(kind));`;
    const outfile = join(folder, 'parent.js');
    buildSync({ stdin: { contents, resolveDir: root }, bundle: true, platform: 'node', outfile });
    const parent = spawn(process.execPath, [outfile, SOLVER, folder, JSON.stringify(sampleRecipe(ENDLESS))]);
    await new Promise((solving) => parent.stdout.once('data', solving));
    const pid = engineProcessOf(parent.pid);
    expect(isAlive(pid)).toBe(true);
    parent.kill('SIGKILL');
    await until(() => !isAlive(pid));
  });
});
