// SNOWS at 2:4, with its default options.
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { realModel } from '../../scripts/real-models.mjs';
import { setThreads } from '../../src/linalg/addon';
import { cifarHalves } from '../support/cifar';
import { recipeOf, testEngine } from '../support/engine';
import { describeShared, scratchFolder, shared } from '../support/needs';

const IMAGES = 256;
const MOST_BYTES = 8e9;

describeShared('snows', () => {
  const folder = scratchFolder();
  const { ask } = testEngine(join(folder, 'cache'));
  beforeAll(() => setThreads(1));

  async function applied(recipe) {
    const started = process.cpuUsage();
    const state = await ask('apply', { recipe });
    const { user, system } = process.cpuUsage(started);
    return { ...state, seconds: ((user + system) / 1e6).toFixed(1) };
  }

  test("on ResNet-20 beats its start and sparsegpt, from sparsegpt's mask and from magnitude's", async () => {
    const model = shared('data/models/cifar10-resnet20/resnet20.onnx');
    const { calibration, evaluation } = cifarHalves(shared('data/images/cifar10/cifar10-test-2000.npz'), folder);
    async function accuracyOf(...methods) {
      const recipe = recipeOf(model, [{ methods, pattern: '2:4' }], { ...calibration, samples: IMAGES });
      const { seconds } = await applied(recipe);
      const { compressed, dense } = await ask('evaluate', { recipe, data: evaluation });
      console.log(`${methods}: ${compressed.accuracy}, dense ${dense.accuracy}; ${seconds} CPU seconds`);
      return compressed.accuracy;
    }
    const toBeat = Math.max(await accuracyOf('magnitude'), await accuracyOf('sparsegpt'));
    expect.soft(await accuracyOf('snows')).toBeGreaterThan(toBeat);
    expect.soft(await accuracyOf('magnitude', 'snows')).toBeGreaterThan(toBeat);
  });

  // One full batch. Memory does not depend on the count of products, which only takes time.
  test('runs on a block of SmolLM2 within 8 GB, and lowers the held-out loss', async () => {
    const step = { methods: ['wanda', 'snows'], pattern: '2:4', layers: ['blk.0.*'], options: { cgIterations: 2 } };
    const calibration = { path: shared('data/text/c4-sample.txt'), samples: 8, length: 512 };
    const { layers, seconds } = await applied(recipeOf(realModel('smollm2'), [step], calibration));
    const [{ notes }, bytes] = [layers[0], 1024 * process.resourceUsage().maxRSS];
    console.log(`${JSON.stringify(notes)}; ${(bytes / 1e9).toFixed(2)} GB; ${seconds} CPU seconds`);
    expect(layers).toHaveLength(7);
    expect(notes.heldOutAfter).toBeLessThan(notes.heldOutBefore);
    expect(bytes).toBeLessThan(MOST_BYTES);
  });
});
