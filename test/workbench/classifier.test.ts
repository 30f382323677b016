import { copyFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { commandLine } from '../support/cli';
import { describeShared, root, scratchFolder, shared } from '../support/needs';
import { EditorPage } from './pages/editor';
import { openWorkbench } from './support/workbench';

const [MEAN, DEVIATION] = ['0.485,0.456,0.406', '0.229,0.224,0.225'];

describeShared('ResNet-20 in the workbench', () => {
  const scratch = scratchFolder();
  const folder = join(scratch, 'models');
  const [model, images] = [join(folder, 'resnet20.onnx'), join(folder, 'images.npz')];
  let workbench;
  afterAll(() => workbench?.close());

  async function chooseImages(title) {
    await workbench.pick(/A file…/);
    await workbench.enter(title, images);
    await workbench.enter(/Image normalization/, `${MEAN} / ${DEVIATION}`);
  }

  test('is calibrated on chosen images, pruned, and evaluated beside the dense model', async () => {
    mkdirSync(folder);
    copyFileSync(shared('data', 'models', 'cifar10-resnet20', 'resnet20.onnx'), model);
    copyFileSync(shared('data', 'images', 'cifar10', 'cifar10-test-2000.npz'), images);
    workbench = await openWorkbench(folder, {
      settings: { 'sparselens.calibration.samples': 128, 'sparselens.measureOnOpenSeconds': 0 },
    });
    const editor = new EditorPage(await workbench.openFile('resnet20.onnx'));

    await editor.command('compressModel').click();
    await workbench.pick(/^SparseGPT$/);
    await workbench.pick(/^50%$/);
    await chooseImages(/Calibration data/);
    await editor.compressed();

    await editor.command('evaluate').click();
    await chooseImages(/Data to evaluate on/);
    const message = await workbench.toasts().filter({ hasText: 'Accuracy' }).innerText();
    await workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', 'classifier.png') });

    const { json } = commandLine(scratch);
    const reading = ['--image-mean', MEAN, '--image-std', DEVIATION];
    json(
      'compress',
      model,
      '--method',
      'sparsegpt',
      '--calibration',
      images,
      '--samples',
      128,
      ...reading,
      '--out',
      'pruned.onnx',
    );
    const { accuracy } = json('eval', 'pruned.onnx', '--data', images, ...reading);
    expect(accuracy).toBeGreaterThan(0.85);
    expect(message).toContain(`Accuracy ${(100 * accuracy).toFixed(2)}%, dense 91.65% (2,000 samples)`);
  });
});
