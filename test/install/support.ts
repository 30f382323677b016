import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { expect } from 'vitest';

/** Runs the main job with the command line installed in `home`, in `folder`, with nothing on the PATH. */
export function expectMainJob(home, folder) {
  const env = { SPARSELENS_CACHE: join(folder, 'cache'), SystemRoot: process.env.SystemRoot };
  const json = (...args) =>
    JSON.parse(
      execFileSync(process.execPath, [join(home, 'dist/cli.js'), ...args, '--threads', '1', '--json'], {
        cwd: folder,
        env,
        encoding: 'utf8',
      }),
    );
  const [model, text] = ['sample-model', 'sample-model-eval.txt'].map((name) => join(home, 'media', name));
  const step = ['--method', 'sparsegpt', '--pattern', '2:4', '--samples', '4', '--length', '128'];
  const { layers } = json('compress', model, ...step, '--out', 'pruned', '--report', 'map.png');
  expect(layers.map(({ sparsity }) => sparsity)).toEqual(Array(28).fill(0.5));
  const { perplexity, dense } = json('eval', 'pruned', '--dense', model, '--data', text, '--windows', '2');
  expect(perplexity).toBeGreaterThan(dense.perplexity);
}
