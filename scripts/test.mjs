// Installs, builds and runs every test that needs neither Python nor a downloaded model.
import { build, install, node, onPath, run } from './run.mjs';

install();
build();
run('npm', ['run', 'test:unit']);

if (process.platform === 'linux' && process.arch === 'x64' && onPath('chromium')) {
  run('bash', ['tools/vscode/install.sh']);
  node('scripts/package.mjs');
  run('npm', ['run', 'test:host']);
  run('npm', ['run', 'test:workbench']);
} else {
  console.warn('Skipped the host and workbench tests: they need "chromium" on the PATH, on Linux x64.');
  console.warn('"npm run test:host -- --desktop" runs the host tests in a downloaded VS Code instead.');
  if (process.env.SPARSELENS_NO_SKIP) process.exit(1);
}
