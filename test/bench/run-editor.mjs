// Bundles editor.ts and runs it. The .mjs scripts stay outside the bundle, since they find files from their own place.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { root } from '../../scripts/run.mjs';

const outfile = join(root, '.cache', 'bench-editor.mjs');
const scriptsStayOutside = {
  name: 'scripts stay outside',
  setup: ({ onResolve }) =>
    onResolve({ filter: /\.mjs$/ }, ({ resolveDir, path }) => ({
      path: pathToFileURL(join(resolveDir, path)).href,
      external: true,
    })),
};
await build({
  entryPoints: [join(import.meta.dirname, 'editor.ts')],
  outfile,
  bundle: true,
  format: 'esm',
  platform: 'node',
  plugins: [scriptsStayOutside],
});
await import(pathToFileURL(outfile).href);
