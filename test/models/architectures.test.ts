import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { root, scratchFolder } from '../support/needs';
import { expectLikeTransformers, formsOf } from '../support/networks';

const golden = join(root, 'test', 'fixtures', 'architectures');
const scratch = scratchFolder();

describe.each(readdirSync(golden))('%s equals Transformers', (name) => {
  const folder = join(golden, name);
  test.each(formsOf(folder, scratch))('from %s', (_, path) => expectLikeTransformers(path(), folder));
});
