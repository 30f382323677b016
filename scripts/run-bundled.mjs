// Bundles a TypeScript file and runs it. The .mjs scripts stay outside the bundle, since they find files from their own place.
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { root } from './run.mjs';

const [script] = process.argv.splice(2, 1);
const outfile = join(root, '.cache', `bundled-${basename(script, '.ts')}.mjs`);
const scriptsStayOutside = {
  name: 'scripts stay outside',
  setup: ({ onResolve }) =>
    onResolve({ filter: /\.mjs$/ }, ({ resolveDir, path }) => ({
      path: pathToFileURL(join(resolveDir, path)).href,
      external: true,
    })),
};
await build({
  entryPoints: [join(root, script)],
  outfile,
  bundle: true,
  format: 'esm',
  platform: 'node',
  // For CommonJS packages in the bundle, and for the sources, which find the project from dist/.
  define: { __dirname: JSON.stringify(join(root, 'dist')) },
  banner: { js: "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);" },
  plugins: [scriptsStayOutside],
});
await import(pathToFileURL(outfile).href);
