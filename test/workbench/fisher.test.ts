import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { formatFigure } from '../../src/protocol/format';
import { commandLine } from '../support/cli';
import { SAMPLE_MODEL } from '../support/engine';
import { root, scratchFolder } from '../support/needs';
import { EditorPage } from './pages/editor';
import { openWorkbench } from './support/workbench';

const scratch = scratchFolder();
const model = join(scratch, 'model');
let workbench;
afterAll(() => workbench?.close());

test("the tree shows the command line's Fisher saliencies", async () => {
  cpSync(SAMPLE_MODEL, model, { recursive: true });
  const { measure, layers } = commandLine(scratch).json('sensitivity', model, '--fisher', '--threads', 1);
  expect(measure).toBe('Fisher saliency');
  const worst = layers.reduce((a, b) => (b.sensitivity > a.sensitivity ? b : a));

  workbench = await openWorkbench(model, {
    settings: { 'sparselens.measureOnOpenSeconds': 0, 'sparselens.threads': 1 },
  });
  const editor = new EditorPage(await workbench.openFile('model.safetensors'));
  await workbench.command('SparseLens: Measure Sensitivity…');
  await workbench.pick(/^Fisher$/);
  await editor.frame.getByText('Fisher saliency at wanda 50%').first().waitFor();
  await editor.activity.waitFor({ state: 'hidden' });
  await expect
    .poll(async () => (await workbench.scanTree('Layers')).join('\n'))
    .toContain(`${worst.name.split('.').at(-2)} ${formatFigure(worst.sensitivity)}`);
  await workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', 'fisher-sensitivity.png') });
});
