import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { unzipSync } from 'fflate';
import { beforeAll, expect, test } from 'vitest';
import { root, scratchFolder } from '../support/needs';
import { expectMainJob } from './support';

const folder = scratchFolder();
const vsix = join(folder, 'sparselens.vsix');
const home = join(folder, 'extension');
const text = (name) => readFileSync(join(home, name), 'utf8');
let names;

beforeAll(() => {
  execFileSync(process.execPath, [join(root, 'scripts/package.mjs'), vsix], { stdio: 'pipe' });
  const files = unzipSync(readFileSync(vsix));
  names = Object.keys(files).map((name) => name.replace(/^extension\//, ''));
  for (const [name, bytes] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), bytes);
  }
});

test.runIf(process.platform === 'linux')('is under 40 MB', () => expect(statSync(vsix).size).toBeLessThan(40e6));

test("has the icon, the licence, and this platform's binaries alone", () => {
  expect(names).toEqual(expect.arrayContaining([JSON.parse(text('package.json')).icon, 'LICENSE.txt']));
  expect(names.filter((name) => name.endsWith('.node')).sort()).toEqual([
    `dist/node_modules/onnxruntime-node/bin/napi-v6/${process.platform}/${process.arch}/onnxruntime_binding.node`,
    'dist/sparselens.node',
  ]);
});

test('has a notice for each package that it holds, and none for a tool', () => {
  const listed = [...text('dist/THIRD-PARTY-NOTICES.txt').matchAll(/^(\S+) \S+\nLicence: /gm)].map(([, name]) => name);
  // The bundler leaves each module's path in a comment.
  const bundled = names
    .filter((name) => /^dist\/[^/]+\.js$/.test(name))
    .flatMap((name) => [...text(name).matchAll(/^\/\/ .*node_modules\/((?:@[^/]+\/)?[^/]+)/gm)].map(([, id]) => id));
  expect(bundled).toContain('bullmq');
  const others = ['chart.js', 'dejavu-fonts-ttf', '@resvg/resvg-wasm', 'onnxruntime-node', 'faer', 'rayon', 'napi'];
  expect([...new Set([...bundled, ...others])].filter((name) => !listed.includes(name))).toEqual([]);
  expect(listed.filter((name) => ['vitest', 'esbuild', 'napi-build', 'syn'].includes(name))).toEqual([]);
});

test('does the main job with no toolchain', () => expectMainJob(home, folder));
