// From a fresh clone to a pruned sample model, open in VS Code.
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { build, install, node, onPath, root, run } from './run.mjs';

install();
build();
node('scripts/package.mjs');

const demo = join(root, '.cache', 'demo');
const [dense, pruned] = [join(demo, 'sample-model'), join(demo, 'sample-model-pruned')];
rmSync(demo, { recursive: true, force: true });
cpSync(join(root, 'media', 'sample-model'), dense, { recursive: true });
const weights = join(dense, 'model.safetensors');
const recipe = `${weights}.sparselens.json`;
cpSync(join(root, 'media', 'sample-recipe.json'), recipe);

console.log('\nPruning the sample model to 2:4 with SparseGPT.\n');
node('dist/cli.js', 'run', recipe, '--out', pruned);
node('dist/cli.js', 'eval', pruned, '--dense', dense, '--data', 'media/sample-model-eval.txt');

if (onPath('code')) {
  run('code', ['--install-extension', 'sparselens.vsix', '--force']);
  run('code', [demo, weights]);
} else {
  console.log(`
"code" is not on the PATH. To see the result in VS Code:
  1. Run "Extensions: Install from VSIX..." and pick ${join(root, 'sparselens.vsix')}
  2. Open ${weights}`);
}
