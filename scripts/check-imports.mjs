// Enforces the folder table of docs/architecture.md.
import { readdirSync, readFileSync } from 'node:fs';
import { join, posix, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { root } from './run.mjs';

const MAY_IMPORT = {
  extension: ['protocol'],
  webview: ['protocol'],
  cli: ['engine', 'protocol'],
  protocol: [],
  engine: ['protocol', 'methods', 'models', 'graph', 'data', 'formats', 'linalg', 'base'],
  methods: ['graph', 'linalg', 'base'],
  models: ['graph', 'formats', 'linalg', 'base'],
  graph: ['formats', 'linalg', 'base'],
  data: ['formats', 'linalg', 'base'],
  formats: ['linalg', 'base'],
  linalg: ['base'],
  base: [],
};

/** Packages, and the only places that may import them. */
const CONFINED = [
  [/^vscode$/, /^src\/extension\//],
  [/^onnxruntime-/, /^src\/graph\//],
  [/^@vscode\/webview-ui-toolkit/, /^webview\/(.*\/)?toolkit\.ts$/],
  [/^node:/, /^src\/(?!methods\/)/],
  [/^node:(https?|http2|dgram)$/, /^$/],
  [/^(node:(net|tls)|bullmq|ioredis)(\/|$)/, /^src\/engine\/cluster\//],
];

const folderOf = (path) => (path.startsWith('webview/') ? 'webview' : path.split('/')[1]);

/** What is wrong with the imports of one file, whose path is given from the root with slashes. */
export function violationsIn(path, source) {
  const folder = folderOf(path);
  if (!Object.hasOwn(MAY_IMPORT, folder)) return [`${path} is in no folder of the table`];
  return [...source.matchAll(/\b(?:from|import|require)\s*\(?\s*'([^'\s]+)'/g)].flatMap(([, name]) => {
    const target = posix.join(posix.dirname(path), name);
    const allowed = name.startsWith('.')
      ? target === 'package.json' || [folder, ...MAY_IMPORT[folder]].includes(folderOf(target))
      : CONFINED.every(([names, places]) => !names.test(name) || places.test(path));
    return allowed ? [] : [`${path} may not import ${name}`];
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const violations = ['src', 'webview']
    .flatMap((top) =>
      readdirSync(join(root, top), { recursive: true }).map((file) => `${top}/${file.replaceAll(sep, '/')}`),
    )
    .filter((path) => path.endsWith('.ts'))
    .flatMap((path) => violationsIn(path, readFileSync(join(root, path), 'utf8')));
  for (const violation of violations) console.error(violation);
  process.exitCode = violations.length > 0 ? 1 : 0;
}
