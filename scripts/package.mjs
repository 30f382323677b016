// Packs the built extension into sparselens.vsix, or the file that is named.
// It holds what "files" of package.json lists, as npm's tarball does.
import { join } from 'node:path';
import { createVSIX } from '@vscode/vsce';
import { root } from './run.mjs';

await createVSIX({
  cwd: root,
  packagePath: process.argv[2] ?? join(root, 'sparselens.vsix'),
  target: `${process.platform}-${process.arch}`,
  dependencies: false,
  allowMissingRepository: true,
  rewriteRelativeLinks: false,
});
