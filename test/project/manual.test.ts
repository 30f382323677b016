// The manual's commands run, and its links lead somewhere.
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { commandLine } from '../support/cli';
import { root, scratchFolder } from '../support/needs';

const BLOCK = /^```(\w*)\n(.*?)^```/gms;
const folder = scratchFolder();
const { run } = commandLine(folder);
const read = (path) => readFileSync(join(root, path), 'utf8');
cpSync(join(root, 'media'), join(folder, 'media'), { recursive: true });

test.each(['docs/tutorial.md', 'docs/cli.md'])('the commands of %s run', { timeout: 600_000 }, (page) => {
  const blocks = [...read(page).matchAll(BLOCK)];
  // A recipe's first line is a comment with its name.
  for (const [, , text] of blocks.filter(([, language]) => language === 'jsonc'))
    writeFileSync(join(folder, /^\/\/ (\S+)/.exec(text)[1]), text);
  const commands = blocks.flatMap(([, , text]) => text.replaceAll('\\\n', '').match(/^sparselens [^#\n]*/gm) ?? []);
  expect(commands.length).toBeGreaterThan(2);
  for (const command of commands) {
    const [, ...args] = command.match(/"[^"]*"|\S+/g).map((word) => word.replaceAll('"', ''));
    const { status, stderr } = run(...args);
    expect(status, `${command}\n${stderr}`).toBe(0);
  }
});

const anchorsOf = (path) =>
  [
    ...read(path)
      .replace(BLOCK, '')
      .matchAll(/^#+ (.*)/gm),
  ].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  );

test('links between the pages resolve', () => {
  const pages = [
    'README.md',
    ...readdirSync(join(root, 'docs')).flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : [])),
  ];
  const broken = pages.flatMap((page) =>
    [
      ...read(page)
        .replace(BLOCK, '')
        .replace(/`[^`\n]*`/g, '')
        .matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g),
    ].flatMap(([link, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page;
      return existsSync(join(root, target)) && (!anchor || anchorsOf(target).includes(anchor))
        ? []
        : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});
