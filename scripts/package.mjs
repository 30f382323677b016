// Packs the built extension, with this platform's binaries alone, into sparselens.vsix.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createVSIX } from '@vscode/vsce';
import { root } from './run.mjs';

const { platform, arch } = process;
const shipped = [
  'LICENSE',
  'README.md',
  'dist/**',
  'media/**',
  'node_modules/onnxruntime-common/{package.json,dist/cjs/*.js,dist/cjs/package.json}',
  `node_modules/onnxruntime-node/{package.json,dist/*.js,bin/napi-v6/${platform}/${arch}/*}`,
];
const scratch = mkdtempSync(join(tmpdir(), 'sparselens-'));
try {
  const ignoreFile = join(scratch, 'ignore');
  writeFileSync(ignoreFile, ['**', ...shipped.map((glob) => `!${glob}`)].join('\n'));
  await createVSIX({
    cwd: root,
    packagePath: join(root, 'sparselens.vsix'),
    target: `${platform}-${arch}`,
    ignoreFile,
    allowMissingRepository: true,
    rewriteRelativeLinks: false,
  });
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
