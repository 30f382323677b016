// Takes every view of two real models in three themes into .cache/screenshots, and copies the best into docs/images.
// Arguments narrow it to some models, themes or views, as in "npm run screenshots -- resnet light budget".
import { copyFileSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { PNG } from 'pngjs';
import { realModel } from '../../scripts/real-models.mjs';
import { node, root } from '../../scripts/run.mjs';
import { ComparePage } from './pages/compare';
import { EditorPage } from './pages/editor';
import { VIEWS, WORK } from './screenshot-views';
import { openWorkbench, THEMES } from './support/workbench';

const CACHE = join(root, '.cache');
const SHARED = join(root, '..', 'shared', 'data');

/** The picture that each file of docs/images is. */
const BEST = {
  'smollm2-importance-dark': 'editor',
  'smollm2-structure-light': 'structure',
  'smollm2-curve-light': 'curves',
  'smollm2-budget-dark': 'budget',
  'smollm2-methods-light': 'methods',
};

const cli = (...args) => node('dist/cli.js', ...args.map(String), '--cache', join(CACHE, 'screenshot-cache'));

/** `pruned`, `wrapped` and `corrected` are the layers that show each kind of result. */
const MODELS = {
  smollm2() {
    const [checkpoint, stats] = [realModel('smollm2'), join(CACHE, 'smollm2-statistics.safetensors')];
    if (!existsSync(stats))
      cli('calibrate', checkpoint, '--calibration', join(SHARED, 'text', 'c4-sample.txt'), '--out', stats);
    const [pruned, wrapped, corrected] = ['11.attn_output', '5.attn_k', '5.attn_v'].map((name) => `blk.${name}.weight`);
    return { checkpoint, calibration: { stats }, pruned, wrapped, corrected, prompt: 'The capital of France is' };
  },
  resnet() {
    const path = join(SHARED, 'images', 'cifar10', 'cifar10-test-2000.npz');
    const calibration = { path, samples: 64, imageMean: [0.485, 0.456, 0.406], imageStd: [0.229, 0.224, 0.225] };
    const [pruned, wrapped, corrected] = ['3.1.conv1', '2.1.conv1', '2.2.conv2'].map((name) => `layer${name}.weight`);
    return {
      checkpoint: join(SHARED, 'models', 'cifar10-resnet20', 'resnet20.onnx'),
      calibration,
      pruned,
      wrapped,
      corrected,
    };
  },
};

/** The folder is kept between runs, and with it the keys of all that is cached. */
function prepare(id) {
  const model = MODELS[id]();
  const { checkpoint, calibration, pruned, wrapped, corrected } = model;
  const [folder, file] = [join(CACHE, 'screenshot-models', id), basename(checkpoint)];
  const other = file.replace(/^.*\./, 'sparse.');
  mkdirSync(folder, { recursive: true });
  if (!existsSync(join(folder, file))) copyFileSync(checkpoint, join(folder, file));
  if (!existsSync(join(folder, other)))
    cli(
      'compress',
      join(folder, file),
      '--method',
      'magnitude',
      '--layers',
      pruned,
      '--layers',
      wrapped,
      '--out',
      join(folder, other),
    );
  const steps = [
    { methods: ['wanda'], sparsity: 0.5 },
    { methods: ['sparsegpt'], pattern: '2:4', layers: [pruned], fromDense: true },
    { methods: ['armor'], pattern: '2:4', layers: [wrapped], fromDense: true, options: { iterations: 40 } },
    { methods: ['slim'], pattern: '2:4', bits: 4, rank: 8, layers: [corrected], fromDense: true },
  ].map((step) => ({ ...step, inputs: 'dense' }));
  writeFileSync(
    join(folder, `${file}.sparselens.json`),
    JSON.stringify({ version: 1, checkpoint: file, calibration, steps }),
  );
  return { ...model, folder, file, other };
}

function chosenOf(all) {
  const named = Object.keys(all).filter((name) => process.argv.includes(name));
  return named.length > 0 ? named : Object.keys(all);
}

async function shoot({ page }, name) {
  await page.mouse.move(700, 3);
  await page.waitForTimeout(700);
  const png = await page.screenshot({ path: join(CACHE, 'screenshots', `${name}.png`) });
  if (BEST[name])
    writeFileSync(
      join(root, 'docs', 'images', `${BEST[name]}.png`),
      PNG.sync.write(PNG.sync.read(png), { colorType: 2, filterType: 0, deflateStrategy: 0 }),
    );
  console.log(name);
}

for (const id of chosenOf(MODELS)) {
  const model = prepare(id);
  const [firstTheme] = chosenOf(THEMES);
  const workbench = await openWorkbench(model.folder, {
    theme: firstTheme,
    env: { SPARSELENS_CACHE: join(CACHE, 'screenshot-cache') },
    settings: { 'sparselens.measureOnOpenSeconds': 0, 'sparselens.threads': 1, 'sparselens.childProcess': 'never' },
  });
  try {
    const editor = new EditorPage(await workbench.openFile(model.file));
    const scene = { workbench, model, editor, panel: new ComparePage(await workbench.compareFrame()) };
    await editor.layer.locator(':scope[data-result]').waitFor(WORK);
    await workbench.command('SparseLens: Measure Sensitivity…');
    await workbench.pick(/^Quick$/);
    await editor.frame.locator('[data-testid=metric-sensitivity]:not([data-empty])').waitFor(WORK);
    await editor.activity.waitFor({ ...WORK, state: 'hidden' });
    for (const theme of chosenOf(THEMES)) {
      if (theme !== firstTheme) await workbench.setTheme(theme);
      for (const view of chosenOf(VIEWS)) {
        if ((await VIEWS[view](scene, theme === firstTheme)) === false) continue;
        await workbench.page
          .locator('.notification-toast')
          .first()
          .isVisible()
          .then((shown) => shown && workbench.command('Notifications: Clear All Notifications'));
        await shoot(workbench, `${id}-${view}-${theme}`);
      }
    }
  } catch (error) {
    await shoot(workbench, `${id}-failed`);
    throw error;
  } finally {
    await workbench.close();
  }
}
