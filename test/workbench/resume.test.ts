import { cpSync, readdirSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { recipeOf, SAMPLE_MODEL } from '../support/engine';
import { root, scratchFolder } from '../support/needs';
import { engineProcessOf, isAlive, until } from '../support/processes.mjs';
import { EditorPage } from './pages/editor';
import { openWorkbench } from './support/workbench';

const scratch = scratchFolder();
const [folder, cache] = [join(scratch, 'model'), join(scratch, 'cache')];
let workbench;
afterAll(() => workbench?.close());

const entries = () =>
  (statSync(cache, { throwIfNoEntry: false }) ? readdirSync(cache) : []).filter((name) => !name.includes('.'));
const filesOf = (names) => names.map((name) => statSync(join(cache, name)).ino);
const screenshot = (name) => workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', `${name}.png`) });

test('a run resumes after a reload, a damaged result comes back, and Clear Cache spares what is open', async () => {
  cpSync(SAMPLE_MODEL, folder, { recursive: true });
  const recipe = recipeOf('.', [], { samples: 8, length: 128 });
  writeFileSync(join(folder, 'model.safetensors.sparselens.json'), JSON.stringify(recipe));
  workbench = await openWorkbench(folder, {
    env: { SPARSELENS_CACHE: cache },
    settings: {
      'sparselens.measureOnOpenSeconds': 0,
      'sparselens.confirmAboveSeconds': 0,
      'window.dialogStyle': 'custom',
    },
  });
  const { page } = workbench;
  const dialog = page.locator('.monaco-dialog-box');
  let editor = new EditorPage(await workbench.openFile('model.safetensors'));
  await editor.command('compressModel').click();
  await workbench.pick(/^ARMOR$/, 'ARMOR');
  await workbench.pick(/^2:4$/);
  await dialog.filter({ hasText: /This takes about .* of memory and .* of disk for 28 layers/ }).waitFor();
  await screenshot('estimate');
  await dialog.getByRole('button', { name: 'Run' }).click();
  await until(() => entries().length >= 24);
  // Held still, so that the run is unfinished however fast the machine is.
  const engine = engineProcessOf(process.pid);
  process.kill(engine, 'SIGSTOP');
  await page.waitForTimeout(2000);
  // The newest may lack its report.
  const finished = entries()
    .sort((a, b) => statSync(join(cache, a)).birthtimeMs - statSync(join(cache, b)).birthtimeMs)
    .slice(0, 20);
  const files = filesOf(finished);

  await workbench.command('Developer: Reload Window');
  const offer = workbench.toasts().filter({ hasText: 'was interrupted' });
  // A notification hides itself after a while, unless the pointer is on it.
  await offer.hover();
  if (isAlive(engine)) process.kill(engine, 'SIGKILL');
  await screenshot('resume');
  await offer.getByRole('button', { name: 'Resume' }).click();
  editor = new EditorPage(await workbench.editorFrame());
  await editor.compressed();
  await workbench.treeRow('Steps', /armor/i).waitFor();
  expect(filesOf(finished)).toEqual(files);

  const shown = await editor.layer.getAttribute('data-result');
  await workbench.command('SparseLens: Clear Cache…');
  await dialog.filter({ hasText: 'Clear the cache?' }).waitFor();
  await screenshot('clear-cache');
  writeFileSync(join(cache, '0'.repeat(32)), 'of another model');
  await dialog.getByRole('button', { name: 'Clear' }).click();
  await workbench
    .toasts()
    .filter({ hasText: /Removed .* from the cache/ })
    .waitFor();
  expect(entries()).not.toContain('0'.repeat(32));
  expect(entries()).toContain(shown);

  // These are the results of the largest layers, of which the editor has drawn one at most.
  const damaged = entries().filter(
    (name) => name !== shown && statSync(join(cache, name)).size > 70_000 && statSync(join(cache, name)).size < 120_000,
  );
  for (const name of damaged) truncateSync(join(cache, name), 1000);
  await editor.select('model.layers.3.mlp.down_proj.weight');
  expect(damaged).toContain(await editor.layer.getAttribute('data-result'));
  const mask = await editor.drawnMask();
  expect(mask.reduce((sum, kept) => sum + kept, 0)).toBe(mask.length / 2);
  expect(workbench.crashes).toEqual([]);
});
