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

test("the tree shows the command line's Fisher saliencies, and the importance view CAP's scores", async () => {
  cpSync(SAMPLE_MODEL, model, { recursive: true });
  const { measure, layers } = commandLine(scratch).json(
    'sensitivity',
    model,
    '--fisher',
    '--samples',
    8,
    '--threads',
    1,
  );
  expect(measure).toBe('Fisher saliency');
  const worst = layers.reduce((a, b) => (b.sensitivity > a.sensitivity ? b : a));
  const shoot = (name) => workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', `${name}.png`) });

  workbench = await openWorkbench(model, {
    settings: { 'sparselens.calibration.samples': 8, 'sparselens.measureOnOpenSeconds': 0, 'sparselens.threads': 1 },
  });
  const editor = new EditorPage(await workbench.openFile('model.safetensors'));
  await workbench.command('SparseLens: Measure Sensitivity…');
  await workbench.pick(/^Fisher$/);
  await editor.frame.getByText('Fisher saliency at wanda 50%').first().waitFor();
  await editor.activity.waitFor({ state: 'hidden' });
  await expect
    .poll(async () => (await workbench.scanTree('Layers')).join('\n'))
    .toContain(`${worst.name.split('.').at(-2)} ${formatFigure(worst.sensitivity)}`);
  await shoot('fisher-sensitivity');

  await editor.select(worst.name);
  await editor.command('pruneLayer').click();
  await workbench.pick(/^CAP$/, 'CAP');
  await workbench.pick(/^50%$/);
  await editor.compressed();
  await editor.showView('importance');
  await editor.choose('score', 'learned');
  await editor.drawn();
  expect((await editor.figures()).sparsity).toBe(0.5);
  await shoot('fisher-scores');
});
