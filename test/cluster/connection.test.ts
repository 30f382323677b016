// The command line's way to Redis: TLS, passwords, and what the user is told when something is missing.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Worker } from 'bullmq';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { connect } from '../../src/engine/cluster/connection';
import { announce, PREFIX, QUEUE_NAME, withdraw } from '../../src/engine/cluster/queue';
import { RunFolder } from '../../src/engine/cluster/run-folder';
import { jobHandlers } from '../../src/engine/cluster/solve-job';
import { CONTROL } from '../../src/protocol/rpc';
import { freePort, startCommand, startRedis, startWorker, stopAll } from '../support/cluster.mjs';
import { recipeOf, testEngine, writeMatrices } from '../support/engine';
import { gaussian } from '../support/layers';
import { root, scratchFolder } from '../support/needs';
import { describeWith } from './support';

const PASSWORD = 'c0rrect/horse@battery';
const folder = scratchFolder();
const shared = mkdtempSync(join(folder, 'shared-'));
const model = writeMatrices(join(folder, 'model.safetensors'), { 'fc.weight': gaussian(8, 16, 1) });
const [certificate, key] = ['certificate.pem', 'key.pem'].map((name) => join(folder, name));

async function compress(flags, env) {
  const scratch = mkdtempSync(join(folder, 'run-'));
  const out = join(scratch, 'out.safetensors');
  const run = startCommand(
    ['compress', model, '--method', 'magnitude', '--cache', scratch, '--out', out, ...flags],
    env,
  );
  const status = await run.ended;
  return { status, output: run.stdout + run.stderr, bytes: status === 0 && readFileSync(out) };
}

test('only the bundle that a queue loads holds network code', () => {
  const usesSockets = (name) => /require\("(node:)?tls"\)/.test(readFileSync(join(root, 'dist', `${name}.js`), 'utf8'));
  expect(['cli', 'extension', 'solver-worker', 'queue'].filter(usesSockets)).toEqual(['queue']);
});

test.each([
  'queue:1',
  'http://:secret@127.0.0.1:1',
  'redis://127.0.0.1:1?password=secret',
  'redis://:se%cret@127.0.0.1:1',
])('the address %s is refused without being quoted', (queue) =>
  expect(connect({ queue, shared }, {})).rejects.toThrow(/^The queue must be redis:[^%]*TLS\.$/),
);

test('with no Redis, the client and the worker both say so', async () => {
  const flags = ['--queue', `redis://127.0.0.1:${await freePort()}`, '--shared', shared];
  const message = expect.stringMatching(
    /^error: Cannot use Redis at redis:\/\/127.0.0.1:\d+: nothing listens there.\n$/,
  );
  expect(await compress(flags)).toMatchObject({ status: 2, output: message });
  const worker = startCommand(['worker', ...flags]);
  expect([await worker.ended, worker.stderr]).toEqual([2, message]);
});

test('--queue without --shared is refused', async () => {
  const flags = ['--queue', `redis://127.0.0.1:${await freePort()}`];
  expect(await compress(flags)).toMatchObject({ status: 2, output: expect.stringContaining('--shared DIR') });
});

describeWith(['redis-server', 'openssl'], 'a Redis with TLS and a password', () => {
  const { ask } = testEngine(join(folder, 'cache'));
  let [settings, flags] = [];

  beforeAll(async () => {
    const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1', '-days', '1'];
    const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', key];
    execFileSync('openssl', ['req', '-x509', ...newKey, ...subject, '-out', certificate], { stdio: 'ignore' });
    const tls = ['--tls-cert-file', certificate, '--tls-key-file', key, '--tls-auth-clients', 'no'];
    const { url } = await startRedis(folder, [...tls, '--requirepass', PASSWORD], true);
    settings = { queue: url, shared, caFile: certificate, password: PASSWORD };
    flags = ['--queue', url, '--shared', shared, '--queue-ca', certificate, '--queue-timeout', 1];
  });
  afterAll(stopAll);

  test.each([
    ['a wrong password', () => ({ password: 'wr0ng' }), /: it refused the password or the user name\.$/],
    ['no password', () => ({ password: undefined }), /needs a password/],
    ['no CA file', () => ({ caFile: undefined }), /certificate is not trusted/],
    ['a missing CA file', () => ({ caFile: join(folder, 'none.pem') }), /Cannot read .*none.pem/],
    ['no TLS', ({ queue }) => ({ queue: queue.replace('rediss', 'redis'), caFile: undefined }), /whether it uses TLS/],
    ['a CA file but no TLS', ({ queue }) => ({ queue: queue.replace('rediss', 'redis') }), /must start with rediss/],
  ])('%s is named as the cause', (_, change, message) =>
    expect(connect({ ...settings, ...change(settings) }, {})).rejects.toThrow(message),
  );

  test('with no worker, the user is told to start one', async () => {
    expect(await compress(flags, { SPARSELENS_QUEUE_PASSWORD: PASSWORD })).toMatchObject({
      status: 2,
      output: expect.stringMatching(/^error: No worker is serving rediss:.*sparselens worker/),
    });
  });

  test('serves a run, and the password shows nowhere, even with debugging on', async () => {
    const env = { DEBUG: '*', SPARSELENS_QUEUE_PASSWORD: PASSWORD };
    const withPassword = settings.queue.replace('//', `//:${encodeURIComponent(PASSWORD)}@`);
    const worker = await startWorker(withPassword, shared, ['--queue-ca', certificate], { DEBUG: '*' });
    const { output, bytes } = await compress(flags, env);
    expect(bytes).toEqual((await compress([])).bytes);
    await worker.printed('Solved fc.weight');
    expect(output + worker.stderr).not.toMatch(/c0rrect/);
  });

  /** Applies a step with a worker in this thread, which is of the sources' build too. */
  async function applyWith(processor, sparsity) {
    const { redis } = await connect(settings, { maxRetriesPerRequest: null });
    const worker = new Worker(QUEUE_NAME, processor, { connection: redis, prefix: PREFIX });
    const heartbeat = setInterval(() => announce(redis, 'test'), 100);
    onTestFinished(async () => {
      clearInterval(heartbeat);
      await withdraw(redis, 'test');
      await worker.close();
      redis.disconnect();
    });
    return ask('apply', { recipe: recipeOf(model, [{ methods: ['magnitude'], sparsity }]) }, { cluster: settings });
  }

  test('a worker that rounds differently is warned of', async () => {
    const { warnings } = await applyWith(async ({ data: job }) => {
      jobHandlers().solveJob({ shared, job }, { control: () => CONTROL.run, emit() {} });
      const run = new RunFolder(shared, job.run);
      const summary = { ...run.read(job.summary), rounding: 'other' };
      run.remove(job.summary);
      return run.write(summary, job.summary);
    }, 0.25);
    expect(warnings).toEqual([expect.stringContaining('rounds differently')]);
  });

  test('a job that keeps failing is given up', async () => {
    const failing = () => Promise.reject(new Error('It broke.'));
    await expect(applyWith(failing, 0.75)).rejects.toThrow('gave up on fc.weight after 3 attempts: It broke.');
  });

  test('a client of another build is refused', async () => {
    // The sources, which this engine runs from, count as a build of their own.
    const recipe = recipeOf(model, [{ methods: ['magnitude'] }]);
    const cluster = { ...settings, timeoutSeconds: 1 };
    await expect(ask('apply', { recipe }, { cluster })).rejects.toThrow(/run another build of SparseLens/);
  });
});
