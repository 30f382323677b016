// Wider models and longer windows than the golden files hold, made afresh by the installed Transformers.
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { PYTHON_ENV, python } from '../../scripts/python.mjs';
import { scratchFolder } from '../support/needs';
import { expectLikeTransformers, formsOf } from '../support/networks';

const scratch = scratchFolder();
const cases = join(scratch, 'cases');
execFileSync(python(), ['-B', join(__dirname, 'architectures.py'), 'wide', cases], {
  env: PYTHON_ENV,
  stdio: 'inherit',
});

describe.each(readdirSync(cases))('%s equals Transformers', (name) => {
  const folder = join(cases, name);
  test.each(formsOf(folder, scratch))('from %s', (_, path) => expectLikeTransformers(path(), folder));
});
