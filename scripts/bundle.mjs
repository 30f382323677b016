// Bundles the command line, the extension, its workers and its webviews into dist/.
import { createHash } from 'node:crypto';
import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { copyRuntime } from './copy-runtime.mjs';
import { thirdPartyNotices } from './notices.mjs';
import { root } from './run.mjs';

const common = {
  absWorkingDir: root,
  bundle: true,
  outdir: 'dist',
  logLevel: 'warning',
  metafile: true,
  sourcemap: process.argv.includes('--sourcemap'),
};

/** A hash of all that can change a result, which src/engine/cache.ts puts into its keys. */
function buildHash() {
  const hash = createHash('sha256').update(readFileSync(join(root, 'package-lock.json')));
  for (const folder of ['native/src', 'native/dense/src', 'src']) {
    const files = readdirSync(join(root, folder), { recursive: true }).map((file) => file.replaceAll('\\', '/'));
    for (const file of files.sort()) {
      if (/^(?!extension|cli).*\.(rs|ts)$/.test(file)) hash.update(readFileSync(join(root, folder, file)));
    }
  }
  return hash.digest('hex');
}

async function writeRecipeSchema() {
  const contents = `import * as z from 'zod';
    import { recipeSchema } from './src/protocol/recipe';
    export default z.toJSONSchema(recipeSchema, { io: 'input', target: 'draft-7' });`;
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: root },
    bundle: true,
    format: 'esm',
    write: false,
  });
  const schema = await import(`data:text/javascript;base64,${Buffer.from(outputFiles[0].contents).toString('base64')}`);
  writeFileSync(join(root, 'dist', 'recipe.schema.json'), JSON.stringify(schema.default));
}

const bundles = await Promise.all([
  build({
    ...common,
    entryPoints: {
      cli: 'src/cli/main.ts',
      extension: 'src/extension/main.ts',
      'solver-worker': 'src/engine/solver-worker.ts',
      'engine-process': 'src/engine/engine-process.ts',
      queue: 'src/engine/cluster/libraries.ts',
      'view-worker': 'src/engine/view-worker.ts',
    },
    // zod looks for `navigator`, and the extension host logs an error at any use of it.
    // With DEBUG set, ioredis would print its commands, the password among them.
    define: { BUILD_HASH: JSON.stringify(buildHash()), navigator: 'undefined', 'process.env.DEBUG': 'undefined' },
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    // The last three are optional parts of BullMQ that are never used.
    external: ['vscode', 'onnxruntime-node', 'pg', '@valkey/valkey-glide', 'msgpackr-extract'],
  }),
  build({
    ...common,
    entryPoints: [
      'webview/editor.ts',
      'webview/compare.ts',
      'webview/compare-methods.ts',
      'webview/budget.ts',
      'webview/style.css',
    ],
    outdir: 'dist/webview',
    target: 'chrome120',
    minify: true,
  }),
]);
await writeRecipeSchema();

// What turns a report's figures into PNG files.
const REPORT_FILES = [
  'node_modules/@resvg/resvg-wasm/index_bg.wasm',
  'node_modules/dejavu-fonts-ttf/ttf/DejaVuSans.ttf',
];
cpSync(join(root, REPORT_FILES[0]), join(root, 'dist', 'report', 'resvg.wasm'));
cpSync(join(root, REPORT_FILES[1]), join(root, 'dist', 'report', 'DejaVuSans.ttf'));

const bundled = bundles.flatMap(({ metafile }) =>
  Object.values(metafile.outputs).flatMap(({ inputs }) => Object.keys(inputs)),
);
const notices = thirdPartyNotices([...bundled, ...REPORT_FILES, ...copyRuntime()]);
writeFileSync(join(root, 'dist', 'THIRD-PARTY-NOTICES.txt'), notices);
