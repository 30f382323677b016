import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { root } from './needs';

export const CLI = join(root, 'dist', 'cli.js');

/** The built command line, with its cache in `folder`. */
export function commandLine(folder) {
  const env = { ...process.env, SPARSELENS_CACHE: join(folder, 'cache') };
  const run = (...args) =>
    spawnSync(process.execPath, [CLI, ...args.map(String)], { cwd: folder, env, encoding: 'utf8', maxBuffer: 1 << 28 });
  function json(...args) {
    const { status, stdout, stderr } = run(...args, '--json');
    if (status !== 0) throw new Error(`sparselens ${args.join(' ')} ended with ${status}: ${stderr}`);
    return JSON.parse(stdout);
  }
  return { run, json, env };
}
