// Runs suite.ts inside an extension host: the test workbench's, or with --desktop a downloaded VS Code's.
import { cpSync, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { runTests } from '@vscode/test-electron';
import { build } from 'esbuild';
import { root } from '../../scripts/run.mjs';

const suite = join(root, '.cache', 'host-tests.cjs');
await build({
  entryPoints: [join(import.meta.dirname, 'suite.ts')],
  outfile: suite,
  bundle: true,
  platform: 'node',
  external: ['vscode'],
  logLevel: 'error',
});

const folder = realpathSync(mkdtempSync(join(tmpdir(), 'sparselens-host-')));
cpSync(join(root, 'media', 'sample-model'), join(folder, 'model'), { recursive: true });
try {
  await runTests({
    vscodeExecutablePath: process.argv.includes('--desktop')
      ? undefined
      : join(root, 'tools', 'vscode', 'launcher.mjs'),
    extensionDevelopmentPath: root,
    extensionTestsPath: suite,
    extensionTestsEnv: { ORT_DISABLE_TELEMETRY: '1', SPARSELENS_CACHE: join(folder, '.cache') },
    launchArgs: [folder],
  });
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  rmSync(folder, { recursive: true, force: true });
}
