// The command line as a stranger installs it. The git URL gives the last commit, and builds it from nothing.
import { execSync } from 'node:child_process';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { version } from '../../package.json';
import { root, scratchFolder } from '../support/needs';
import { expectMainJob } from './support';

const scratch = scratchFolder();
// `npm run` exports this checkout's .npmrc, which a stranger's shell does not have.
const env = Object.fromEntries(Object.entries(process.env).filter(([key]) => !/^npm_config_(ignore|local)/i.test(key)));
const shell = (command, cwd) => execSync(command, { cwd, env, encoding: 'utf8', stdio: 'pipe' }).trim();

function expectInstalls(name, source) {
  const project = join(scratch, name);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{}');
  shell(`npm install --no-audit --no-fund ${source}`, project);
  expect(readdirSync(join(project, 'node_modules')).filter((entry) => entry[0] !== '.')).toEqual(['sparselens']);
  expect(shell('npm exec --offline -- sparselens --version', project)).toBe(version);
  expectMainJob(join(project, 'node_modules', 'sparselens'), project);
}

test("npm pack's tarball installs without the network", () => {
  shell(`npm pack --pack-destination "${scratch}"`, root);
  expectInstalls('from a tarball', `--offline "${join(scratch, `sparselens-${version}.tgz`)}"`);
});

test('a git URL installs', () => expectInstalls('from git', `--prefer-offline "git+${pathToFileURL(root)}"`));
