// What the project's scripts share. It imports no package, since it runs before they are installed.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { delimiter, join, resolve } from 'node:path';

export const root = resolve(import.meta.dirname, '..');

/** Runs a command in the project's root, and ends this process if it fails. */
export function run(command, args, env = {}) {
  // On Windows npm and code are batch files, which only a shell starts.
  const shell = process.platform === 'win32' && command !== process.execPath;
  const options = { cwd: root, stdio: 'inherit', shell, env: { ...process.env, ORT_DISABLE_TELEMETRY: '1', ...env } };
  const { status, error } = spawnSync(command, shell ? args.map((arg) => `"${arg}"`) : args, options);
  if (error) console.error(`Could not run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

export const node = (...args) => run(process.execPath, args);

export function onPath(command) {
  const names = process.platform === 'win32' ? [`${command}.cmd`, `${command}.exe`] : [command];
  const folders = (process.env.PATH ?? '').split(delimiter);
  return folders.flatMap((folder) => names.map((name) => join(folder, name))).find((path) => existsSync(path));
}

export function install() {
  const changedAt = (file) => statSync(join(root, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;
  if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json'))
    run('npm', ['ci', '--loglevel=error']);
}

export function build() {
  node('scripts/build-native.mjs');
  node('scripts/bundle.mjs');
}
