// The licences of what a build holds: the npm packages that went into it, and the crates linked into the addon.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { root } from './run.mjs';

const RULE = '='.repeat(100);
const LICENCE_FILE = /^(licen[cs]e|copying|notice|unlicense|third.?party)/i;

/** What a package holds beyond the code that its own licence file covers. */
const REMARKS = {
  'onnxruntime-node': (version) =>
    "Copyright (c) Microsoft Corporation. The notices of the libraries inside ONNX Runtime's binaries are at\n" +
    `https://github.com/microsoft/onnxruntime/blob/v${version}/ThirdPartyNotices.txt`,
  '@resvg/resvg-wasm': () =>
    'dist/report/resvg.wasm is its unchanged binary. The licence is at https://mozilla.org/MPL/2.0/',
};

function licenceTexts(folder) {
  return readdirSync(folder, { withFileTypes: true })
    .filter((entry) => entry.isFile() && LICENCE_FILE.test(entry.name))
    .map(({ name }) => readFileSync(join(folder, name), 'utf8').replaceAll('\r', '').trim());
}

/** `files` are relative to the project's root, with forward slashes. */
function npmPackages(files) {
  const folders = new Set(files.flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []));
  return [...folders].sort().map((name) => {
    const folder = join(root, name);
    const { author, repository, ...manifest } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    return {
      ...manifest,
      folder,
      authors: [author?.name ?? author ?? []].flat(),
      source: repository?.url ?? repository,
    };
  });
}

function crates() {
  const run = (command, ...args) =>
    execFileSync(command, args, { cwd: join(root, 'native'), encoding: 'utf8', maxBuffer: 1 << 26 });
  const [, host] = /host: (\S+)/.exec(run('cargo', '-vV'));
  const { packages, resolve } = JSON.parse(
    run('cargo', 'metadata', '--format-version=1', '--locked', `--filter-platform=${host}`),
  );
  const isMacro = (id) => packages.find((crate) => crate.id === id).targets[0].kind.includes('proc-macro');
  const linked = new Set([resolve.root]);
  for (const id of linked) {
    for (const { pkg, dep_kinds: kinds } of resolve.nodes.find((node) => node.id === id).deps) {
      if (kinds.some(({ kind }) => kind === null) && !isMacro(pkg)) linked.add(pkg);
    }
  }
  return packages
    .filter(({ id, source }) => linked.has(id) && source)
    .map((crate) => ({ ...crate, folder: dirname(crate.manifest_path), source: crate.repository }));
}

/** The text of THIRD-PARTY-NOTICES.txt for a build that was made from `files`. */
export function thirdPartyNotices(files) {
  const sections = [...npmPackages(files), ...crates()].map(({ name, version, license, authors, source, folder }) => {
    const texts = licenceTexts(folder);
    if (!license && texts.length === 0) throw new Error(`${name} states no licence, so it cannot be shipped.`);
    const head = [
      `${name} ${version}`,
      `Licence: ${license ?? 'as below'}`,
      authors.length > 0 && `By: ${authors.join(', ')}`,
      source && `Source: ${source}`,
      REMARKS[name]?.(version),
    ];
    return [head.filter(Boolean).join('\n'), ...texts].join('\n\n');
  });
  const introduction =
    "SparseLens holds the software below, and Rust's standard library (MIT or Apache-2.0). Each entry has the licence\n" +
    'files that its package ships. Where it ships none, the standard text of the named licence applies.';
  return `${[introduction, ...sections].join(`\n\n${RULE}\n`)}\n`;
}
