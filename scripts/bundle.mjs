// Bundles the command line, the extension, its workers and its webviews into dist/.
import { resolve } from 'node:path';
import { build } from 'esbuild';

const common = {
  absWorkingDir: resolve(import.meta.dirname, '..'),
  bundle: true,
  outdir: 'dist',
  logLevel: 'warning',
};

await Promise.all([
  build({
    ...common,
    entryPoints: { cli: 'src/cli/main.ts' },
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    external: ['vscode', 'onnxruntime-node'],
  }),
]);
