// Files and folders as people really have them.
import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { readRecipe } from '../../src/engine/recipe-file';
import { commandLine } from '../support/cli';
import { SAMPLE_MODEL } from '../support/engine';
import { root, scratchFolder } from '../support/needs';

const folder = scratchFolder();
const { json, env } = commandLine(folder);
const model = join(folder, 'mes modèles', 'größe (1) [b]');
const edited = (text) => `\ufeff// edited\n${text.replace(/\s*\}\s*$/, ', /* by me */ }')}\n`.replaceAll('\n', '\r\n');
const step = { methods: ['wanda'], layers: ['*.0.*q_proj'], sparsity: 0.5 };
const recipe = { version: 1, checkpoint: '.', calibration: { samples: 2, length: 32 }, steps: [step] };

cpSync(SAMPLE_MODEL, model, { recursive: true });
renameSync(join(model, 'model.safetensors'), join(model, 'MODÈLE.SAFETENSORS'));
writeFileSync(join(model, 'config.json'), edited(readFileSync(join(model, 'config.json'), 'utf8')));
writeFileSync(join(model, 'A.SPARSELENS.JSON'), edited(JSON.stringify(recipe, null, 2)));
chmodSync(model, 0o555);
afterAll(() => chmodSync(model, 0o755));

test('a read-only folder with accents, upper-case extensions and edited JSON is compressed, and left as it is', () => {
  const before = readdirSync(model);
  const { layers } = json('run', join(model, 'A.SPARSELENS.JSON'), '--out', 'résultat final', '--threads', 1);
  expect(layers).toMatchObject([{ sparsity: 0.5, errorKind: 'output' }]);
  expect(json('inspect', 'résultat final')).toMatchObject({ architecture: 'llama', problems: [] });
  expect(readdirSync(model)).toEqual(before);
});

test.skipIf(process.platform === 'win32')('writing into a read-only folder is refused with one message', () => {
  // Root may write anywhere, so it plays another user, who needs a copy that it can read.
  const user = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};
  const [home, cache] = [join(folder, 'home'), join(folder, 'open')];
  for (const name of ['package.json', 'dist/cli.js', 'dist/solver-worker.js', 'dist/sparselens.node'])
    cpSync(join(root, name), join(home, name));
  mkdirSync(cache);
  chmodSync(cache, 0o777);
  chmodSync(folder, 0o755);
  const args = ['compress', model, '--method', 'magnitude', '--out', join(model, 'out'), '--cache', cache];
  const { status, stderr } = spawnSync(process.execPath, [join(home, 'dist/cli.js'), ...args], {
    ...user,
    env,
    cwd: home,
  });
  expect([status, String(stderr)]).toEqual([2, `error: Cannot write ${join(model, 'out')}: permission denied.\n`]);
});

test.each([
  [{ ...recipe, steps: [{ method: ['wanda'] }] }, 'methods'],
  [{ ...recipe, steps: [{ ...step, pins: [{ layers: 'a', bit: 4 }] }] }, 'bits'],
  [{ ...recipe, calibration: { lenght: 8 } }, 'length'],
])('a mistyped field of a recipe gets the nearest: %#', (mistyped, nearest) => {
  writeFileSync(join(folder, 'typo.json'), JSON.stringify(mistyped));
  expect(() => readRecipe(join(folder, 'typo.json'))).toThrow(`Did you mean "${nearest}"?`);
});

test('a path that no system allows is refused', () => {
  writeFileSync(join(folder, 'zero.json'), JSON.stringify({ ...recipe, checkpoint: '\0' }));
  expect(() => readRecipe(join(folder, 'zero.json'))).toThrow('zero character');
});
