// The editor with a cluster and with its child process: the password, the progress, and what a crash looks like.
import { cpSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { startRedis, startWorker, stopAll } from '../support/cluster.mjs';
import { SAMPLE_MODEL } from '../support/engine';
import { root, scratchFolder } from '../support/needs';
import { engineProcessOf } from '../support/processes.mjs';
import { EditorPage } from './pages/editor';
import { openWorkbench } from './support/workbench';

const PASSWORD = 'c0rrect-horse';
const scratch = scratchFolder();
const [folder, shared] = ['model', 'shared'].map((name) => join(scratch, name));
let workbench;
let editor;
let worker;

const toast = (text) => workbench.toasts().filter({ hasText: text });
const look = (name) => workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', `cluster ${name}.png`) });

async function compressModel(method, iterations) {
  await editor.command('compressModel').click();
  await workbench.quickInput.getByPlaceholder('Pick a method').waitFor();
  await workbench.pick(new RegExp(`^${method}$`), method);
  if (iterations) {
    await workbench.pick(/iterations:/, 'iterations');
    await workbench.enter(/iterations/, String(iterations));
  }
  await workbench.pick(/^2:4$/);
}

beforeAll(async () => {
  cpSync(SAMPLE_MODEL, folder, { recursive: true });
  mkdirSync(shared);
  const { url } = await startRedis(scratch, ['--requirepass', PASSWORD]);
  worker = await startWorker(url, shared, ['--threads', 1], { SPARSELENS_QUEUE_PASSWORD: PASSWORD });
  const machineSettings = { 'sparselens.cluster.queue': url, 'sparselens.cluster.sharedFolder': shared };
  const settings = { 'sparselens.confirmAboveSeconds': 1e6, 'sparselens.threads': 1 };
  workbench = await openWorkbench(folder, { settings, machineSettings });
  editor = new EditorPage(await workbench.openFile('model.safetensors'));
});
afterEach(({ task }) => (task.result.state === 'fail' ? look('failed') : undefined));
afterAll(() => Promise.all([workbench?.close(), stopAll()]));

test('a run asks for the password, and with it goes to the workers', async () => {
  await compressModel('Wanda');
  const remedy = toast('needs a password').getByRole('button', { name: 'Set Password' });
  await remedy.waitFor();
  await look('password');
  await remedy.click();
  await workbench.quickInput.locator('input[type=password]').fill(PASSWORD);
  await workbench.page.keyboard.press('Enter');
  await workbench.page.locator('.statusbar', { hasText: 'password stored' }).waitFor();
  await compressModel('Wanda');
  await workbench.treeRow('Steps', /wanda/).waitFor();
  // What was measured unasked on opening stayed here.
  expect(worker.stderr.match(/Solved/g)).toHaveLength(28);
  const files = readdirSync(workbench.home, { recursive: true }).filter((file) => /\.(log|json)$/.test(file));
  const logs = files
    .filter((file) => !file.startsWith('extensions'))
    .map((file) => readFileSync(join(workbench.home, file), 'utf8'));
  expect(logs.join()).toContain('needs a password');
  expect(logs.join()).not.toContain(PASSWORD);
});

test('the death of the child process is one message, and the window lives on', async () => {
  await compressModel('ARMOR', 1e7);
  await toast(/on 1 worker/).waitFor();
  await look('progress');
  await worker.stop();
  process.kill(engineProcessOf(process.pid), 'SIGKILL');
  await toast("The engine's process stopped").waitFor();
  await look('crash');
  expect(await toast("The engine's process stopped").count()).toBe(1);
  await compressModel('ARMOR');
  await toast('No worker is serving').waitFor();
  expect(workbench.crashes).toEqual([]);
});
