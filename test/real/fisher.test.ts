// The Fisher pruners with their defaults, against global magnitude pruning.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { setThreads } from '../../src/linalg/addon';
import { cifarHalves } from '../support/cifar';
import { recipeOf, testEngine } from '../support/engine';
import { describeShared, scratchFolder, shared } from '../support/needs';

describeShared('ResNet-20', () => {
  const folder = scratchFolder();
  const { ask } = testEngine(join(folder, 'cache'));
  const model = shared('data', 'models', 'cifar10-resnet20', 'resnet20.onnx');

  test.each([0.7, 0.8])(
    'at a sparsity of %d, woodfisher, mfac and cap beat global magnitude pruning',
    async (sparsity) => {
      setThreads(1);
      const { calibration, evaluation } = cifarHalves(
        shared('data', 'images', 'cifar10', 'cifar10-test-2000.npz'),
        folder,
      );
      async function accuracyOf(step, data?) {
        const recipe = recipeOf(model, [{ ...step, sparsity }], data);
        const started = process.cpuUsage();
        await ask('apply', { recipe });
        const { user, system } = process.cpuUsage(started);
        const { compressed, dense } = await ask('evaluate', { recipe, data: evaluation });
        const seconds = ((user + system) / 1e6).toFixed(1);
        console.log(
          `${step.methods} ${sparsity}: ${compressed.accuracy}, dense ${dense.accuracy}; ${seconds} CPU seconds`,
        );
        return compressed.accuracy;
      }
      const baseline = await accuracyOf({ methods: ['magnitude'], allocate: 'global' });
      for (const id of ['woodfisher', 'mfac', 'cap']) {
        expect.soft(await accuracyOf({ methods: [id] }, calibration), id).toBeGreaterThan(baseline);
      }
    },
  );
});
