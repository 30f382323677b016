// Real worker processes on a real Redis, against local runs.
import { mkdtempSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { Queue } from 'bullmq';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { RequestCancelled } from '../../src/protocol/rpc';
import { Control } from '../../src/protocol/worker-client';
import { startRedis, startWorker, stopAll } from '../support/cluster.mjs';
import { recipeOf, writeMatrices } from '../support/engine';
import { gaussian, matrix } from '../support/layers';
import { scratchFolder } from '../support/needs';
import { engineProcessOf, until } from '../support/processes.mjs';
import { describeWith, ENDLESS, exported, freshEngine, sampleRecipe } from './support';

const LOCK_SECONDS = 2;
/** Long enough for a fault to land in the middle of a job. */
const SLOW = sampleRecipe({ methods: ['armor'], layers: ['*.0.mlp.*'], options: { iterations: 600 } });

const folder = scratchFolder();
const shared = mkdtempSync(join(folder, 'shared-'));

describeWith(['redis-server'], 'two workers', () => {
  const local = freshEngine(folder);
  let [redis, inspector, cluster, prefix] = [];
  const workers = [];

  const newWorker = (threads) =>
    startWorker(redis.url, shared, ['--threads', threads, '--queue-timeout', LOCK_SECONDS]);
  const activeJobs = () => inspector.llen(`${prefix}:active`);
  const stalls = async () =>
    (await inspector.xrange(`${prefix}:events`, '-', '+')).flat(2).filter((word) => word === 'stalled').length;
  const logged = (text) => workers.map(({ stderr }) => stderr.split(text).length - 1);
  const total = (counts) => counts.reduce((sum, count) => sum + count);

  function client() {
    const engine = freshEngine(folder);
    onTestFinished(() => engine.close());
    return engine;
  }

  /** Runs SLOW on the cluster, with `fault` striking while both workers hold a job. */
  async function survives(fault) {
    const run = exported(client(), folder, SLOW, undefined, undefined, cluster);
    await Promise.race([run, until(async () => (await activeJobs()) === 2)]);
    await fault();
    expect(await run).toEqual(await exported(local, folder, SLOW));
    expect(readdirSync(shared)).toEqual([]);
  }

  beforeAll(async () => {
    redis = await startRedis(folder);
    cluster = { queue: redis.url, shared };
    inspector = new Redis(redis.url, { retryStrategy: () => 50, maxRetriesPerRequest: null }).on('error', () => {});
    workers.push(...(await Promise.all([1, 2].map(newWorker))));
    prefix = `sparselens:layers-${/build (\w+)/.exec(workers[0].stderr)[1]}`;
  });

  afterAll(async () => {
    inspector.disconnect();
    await Promise.all([local.close(), stopAll()]);
  });

  test('give the bytes and figures of a local run, whatever their thread counts', async () => {
    const recipe = sampleRecipe(
      { methods: ['sparsegpt'], pattern: '2:4' },
      { methods: ['gptq'], bits: 4, layers: ['*.1.*_proj.*'], options: { target: 'dense' } },
      {
        methods: ['wanda', 'targeted-low-rank'],
        allocate: 'owl',
        inputs: 'dense',
        layers: ['*.[23].mlp.*'],
        fromDense: true,
      },
      { methods: ['kronecker'], pattern: '2:4', layers: ['*.3.self_attn.[kv]_proj.*'], fromDense: true },
      { methods: ['rtn'], layers: ['model.embed_tokens.weight'] },
    );
    const remote = await exported(client(), folder, recipe, undefined, undefined, cluster);
    expect(remote).toEqual(await exported(local, folder, recipe));
    await until(() => total(logged('Solved')) === 28 + 7 + 6 + 2 + 1);
    expect(logged('Solved')).not.toContain(0);
    expect(readdirSync(shared)).toEqual([]);
    expect(await inspector.keys(`${prefix}:job-*`)).toEqual([]);
  });

  test.each([false, true])('measure the sensitivities of a local run (thorough: %s)', async (thorough) => {
    const params = { recipe: sampleRecipe(), step: { methods: ['sparsegpt'], layers: ['*.[12].*_proj.*'] }, thorough };
    const solved = total(logged('Solved'));
    const remote = await client().call('sensitivity', params, undefined, undefined, cluster);
    expect(remote).toEqual(await local.call('sensitivity', params));
    await until(() => total(logged('Solved')) === solved + 14);
  });

  test('report progress and the loss, and stop early where a replay stops', async () => {
    const [control, engine] = [new Control(), client()];
    const messages = [];
    const onEvent = (event) => (event.kind === 'loss' ? control.stopEarly() : messages.push(event.message));
    const { stopAfter } = await engine.call('apply', { recipe: sampleRecipe(ENDLESS) }, control, onEvent, cluster);
    expect(messages.join()).toMatch(/ 2 workers/);
    const replay = sampleRecipe({ ...ENDLESS, stopAfter });
    expect(await exported(engine, folder, replay)).toEqual(await exported(local, folder, replay));
  });

  test('hold a lock through a long kernel, and drop the job on Cancel', async () => {
    const [control, before] = [new Control(), await stalls()];
    const run = client().call('apply', { recipe: sampleRecipe(ENDLESS) }, control, undefined, cluster);
    await until(activeJobs);
    // To its worker, a solver that is paused is one inside a kernel.
    const solvers = workers.map(({ pid }) => engineProcessOf(pid)).filter(Boolean);
    for (const pid of solvers) process.kill(pid, 'SIGSTOP');
    await pause(1750 * LOCK_SECONDS);
    for (const pid of solvers) process.kill(pid, 'SIGCONT');
    expect(await stalls()).toBe(before);
    control.cancel();
    await expect(run).rejects.toThrow(RequestCancelled);
    await until(async () => (await activeJobs()) === 0 && total(logged('called off')) === 1);
    expect(readdirSync(shared)).toEqual([]);
  });

  test('pass an InputError on to the user, and do not retry it', async () => {
    const model = writeMatrices(join(folder, 'one.safetensors'), { 'fc.weight': gaussian(4, 2, 1) });
    const indefinite = matrix([
      [1, 9],
      [9, 1],
    ]);
    const stats = writeMatrices(join(folder, 'stats.safetensors'), { 'fc.weight.gram': indefinite });
    const recipe = recipeOf(model, [{ methods: ['sparsegpt'] }], { stats });
    await expect(client().call('apply', { recipe }, undefined, undefined, cluster)).rejects.toMatchObject({
      input: true,
      message: expect.stringMatching(/^The Gram matrix is not positive definite/),
    });
    expect(await until(() => total(logged('not positive definite')))).toBe(1);
  });

  test('refuse a malformed job at its first attempt', async () => {
    const queue = new Queue(prefix.split(':')[1], { connection: inspector, prefix: 'sparselens' });
    const { id } = await queue.add('layer', { weight: '../weight' }, { attempts: 3 });
    await until(async () => (await queue.getJobState(id)) === 'failed');
    expect(await queue.getJob(id)).toMatchObject({ attemptsMade: 1, failedReason: expect.stringMatching(/not valid/) });
    await queue.close();
  });

  test('retry a job whose solver crashed', async () => {
    await survives(async () => process.kill(await until(() => engineProcessOf(workers[0].pid)), 'SIGKILL'));
    expect(logged("The engine's process stopped")).toEqual([1, 0]);
  });

  test('recover the job of a worker that is killed', async () => {
    const before = await stalls();
    await survives(() => workers[0].stop('SIGKILL'));
    expect(await stalls()).toBeGreaterThan(before);
    workers[0] = await newWorker(1);
  });

  test.each([
    ['with nothing saved', () => {}],
    ['from a snapshot', () => inspector.save()],
  ])('carry on when Redis restarts %s', (_, save) =>
    survives(async () => {
      await save();
      await redis.kill();
      await redis.start();
    }),
  );

  test('take over the job of a worker that is told to end', async () => {
    await until(async () => (await activeJobs()) === 0);
    await survives(async () => expect(await workers[1].stop('SIGTERM')).toBe(0));
    expect(workers[1].stderr).toContain('Gave a job back');
  });

  test('leave the user with a message, and the finished layers, when Redis stays away', async () => {
    const [engine, solved] = [client(), logged('Solved')[0]];
    const run = exported(engine, folder, SLOW, undefined, undefined, { ...cluster, timeoutSeconds: 1 });
    await until(() => logged('Solved')[0] > solved);
    await redis.kill();
    await expect(run).rejects.toMatchObject({ input: true, message: expect.stringMatching(/^Lost Redis at/) });
    const left = await Promise.all(
      [engine, client()].map((each) =>
        each.call('estimate', { recipe: sampleRecipe({ ...SLOW.steps[0], layers: ['*.0.mlp.gate_proj.*'] }) }),
      ),
    );
    expect(left.map(({ seconds }) => seconds > 0)).toEqual([false, true]);
    expect(await workers[0].stop('SIGTERM')).toBe(0);
  });
});
