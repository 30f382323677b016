// What a stranger's folder cannot do in the editor.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { capabilities, contributes } from '../../package.json';
import { EditorProvider } from '../../src/extension/editor';
import { asText } from '../../src/extension/messages';
import { root } from '../support/needs';

const { workspace, replay, measureIfQuick } = vi.hoisted(() => ({
  workspace: { isTrusted: false },
  replay: vi.fn(async () => {}),
  measureIfQuick: vi.fn(async () => {}),
}));
vi.mock('vscode', () => ({ workspace, EventEmitter: class {}, window: { createOutputChannel() {} } }));
vi.mock('../../src/extension/measure', () => ({ measureIfQuick }));
vi.mock('../../src/extension/webview', () => ({}));
vi.mock('../../src/extension/storage', () => ({ savedRecipe: async () => ({}), watchFiles() {} }));
vi.mock('../../src/extension/document', () => ({
  CheckpointDocument: class {
    recipe = {};
    disposables = [];
    engine = { viewer: { call: async () => ({}) } };
    replay = replay;
    setModel() {}
    onDidEdit() {}
  },
}));

test.each([false, true])('opening runs the saved steps and measures only if trusted: %s', async (isTrusted) => {
  workspace.isTrusted = isTrusted;
  await new EditorProvider({}, {}, { add() {} }).openCustomDocument({ scheme: 'file' }, {});
  await new Promise(setImmediate);
  expect([replay, measureIfQuick].map(({ mock }) => mock.calls.length > 0)).toEqual([isTrusted, isTrusted]);
});

test('trust is declared, and no workspace can set a path or an address', () => {
  expect(capabilities.untrustedWorkspaces.supported).toBe('limited');
  const texts = Object.entries(contributes.configuration.properties).filter(([, { type }]) => type === 'string');
  expect(texts.filter(([, { scope }]) => scope !== 'machine')).toEqual([]);
});

test('no view, hover or tooltip has a way to turn text into markup', () => {
  const MARKUP =
    /(inner|outer)HTML|insertAdjacentHTML|DOMParser|srcdoc|document\.write|createContextualFragment|appendMarkdown|supportHtml|MarkdownString\([^)]/;
  const files = ['webview', 'src/extension'].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true }).map((name) => join(root, folder, name)),
  );
  expect(files.filter((file) => file.endsWith('.ts') && MARKUP.test(readFileSync(file, 'utf8')))).toEqual([]);
});

test('a name in a notification is neither a link nor an icon', () => {
  expect(asText('[a](command:quit) $(zap)')).not.toMatch(/\]\(|\$\(/);
});
