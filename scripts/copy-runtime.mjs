// ONNX Runtime ships inside dist/, with this platform's binaries alone. As a dependency it would bring those of every
// platform, and an install script that downloads CUDA libraries.
import { copyFileSync, existsSync, mkdirSync, readdirSync, renameSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { root } from './run.mjs';

const PLATFORM = `${process.platform}-${process.arch}`;
const BINARIES = `node_modules/onnxruntime-node/bin/napi-v6/${process.platform}/${process.arch}`;
const PARTS = [
  ['node_modules/onnxruntime-common', /^package\.json$/],
  ['node_modules/onnxruntime-common/dist/cjs', /\.js(on)?$/],
  ['node_modules/onnxruntime-node', /^package\.json$/],
  ['node_modules/onnxruntime-node/dist', /\.js$/],
  [BINARIES, /./],
];

/** Returns the files that it took, relative to the project's root. */
export function copyRuntime() {
  if (!existsSync(join(root, BINARIES))) {
    console.warn(`ONNX Runtime has no build for ${PLATFORM}, so this build cannot run models.`);
    return [];
  }
  const files = PARTS.flatMap(([folder, wanted]) =>
    readdirSync(join(root, folder)).flatMap((name) => (wanted.test(name) ? `${folder}/${name}` : [])),
  );
  for (const file of files) {
    const [from, to] = [join(root, file), join(root, 'dist', file)];
    if (existsSync(to) && statSync(to).ctimeMs >= statSync(from).ctimeMs) continue;
    mkdirSync(dirname(to), { recursive: true });
    // Writing over a library that a running process has mapped would crash that process.
    copyFileSync(from, `${to}.new`);
    renameSync(`${to}.new`, to);
  }
  return files;
}
