// Nothing that test/fixtures/surface.txt records may disappear or change its type, and all of it is documented.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { commandLine } from '../support/cli';
import { root, scratchFolder } from '../support/needs';
import { currentSurface } from './surface';

const SNAPSHOT = join(root, 'test/fixtures/surface.txt');
const cli = commandLine(scratchFolder());
const recorded = () => readFileSync(SNAPSHOT, 'utf8').match(/.+/g) ?? [];
const page = (name) => readFileSync(join(root, 'docs', name), 'utf8');
let surface;

beforeAll(() => {
  surface = currentSurface(cli);
  // Recording only adds, so it cannot hide a loss.
  if (import.meta.env.MODE === 'record')
    writeFileSync(SNAPSHOT, `${[...new Set([...recorded(), ...surface])].sort().join('\n')}\n`);
});

test('all that was released is still there', () => {
  const lost = recorded().filter((fact) => !surface.includes(fact));
  expect(lost, 'Users rely on these. Record additions with "npm run record:surface".').toEqual([]);
  expect(recorded()).toContain('flag compress --method VALUE');
});

test.each([
  [/^command (\w+)/, 'cli.md'],
  [/^flag \w+ (--[\w-]+)/, 'cli.md'],
  [/^setting sparselens\.([\w.]+):/, 'cli.md'],
  [/^recipe.*\.(\w+):/, 'cli.md'],
  [/^format (.+)/, 'formats.md'],
])('the manual has each %s', (pattern, name) => {
  const names = new Set(surface.flatMap((fact) => pattern.exec(fact)?.[1] ?? []));
  const words = new Set(
    page(name)
      .match(/`[^`\n]+`/g)
      .flatMap((code) => code.match(/[\w.-]+/g)),
  );
  expect(names.size).toBeGreaterThan(0);
  expect([...names].filter((each) => !words.has(each))).toEqual([]);
});
