// What a user does in the workbench: open, right-click, pick, undo.
import { join } from 'node:path';
import { root } from '../../../scripts/run.mjs';
import { startWorkbench } from '../../../tools/vscode/workbench.mjs';

export const THEMES = { dark: 'Default Dark Modern', light: 'Default Light Modern', contrast: 'Default High Contrast' };

/** A workbench on `folder` with sparselens.vsix installed; SPARSELENS_UNPACKED=1 takes dist/ as it is, which is quicker. */
export async function openWorkbench(folder, { theme = 'dark', settings = {}, ...options } = {}) {
  const crashes = [];
  const started = await startWorkbench({
    extension: process.env.SPARSELENS_UNPACKED ? root : join(root, 'sparselens.vsix'),
    settings: { 'workbench.colorTheme': THEMES[theme], ...settings },
    onCrash: (line) => crashes.push(line),
    ...options,
  });
  const { page } = started;
  page.setDefaultTimeout(90_000);
  const quickInput = page.locator('.quick-input-widget');
  const pane = (title) =>
    page.locator('.sidebar .pane', {
      has: page.locator('.pane-header .title', { hasText: new RegExp(`^${title}$`, 'i') }),
    });

  /** The content of the visible webview that runs `script`. */
  async function webview(script) {
    for (const deadline = Date.now() + 90_000; Date.now() < deadline; await page.waitForTimeout(100)) {
      for (const frame of page.frames()) {
        const outer = frame.parentFrame()?.parentFrame() && frame.parentFrame();
        const matches = async () =>
          (await frame.locator(`script[src$="${script}"]`).count()) > 0 &&
          (await (await outer.frameElement()).isVisible()) &&
          (await (await frame.frameElement()).getAttribute('id')) === 'active-frame';
        // Frames come and go while a webview loads.
        if (outer && (await matches().catch(() => false))) return frame;
      }
    }
    throw new Error(`No webview shows ${script}.`);
  }

  const workbench = {
    ...started,
    crashes,
    quickInput,
    pane,
    editorFrame: () => webview('editor.js'),
    compareFrame: () => webview('compare.js'),
    webview,
    toasts: () => page.locator('.notification-toast'),
    treeRow: (title, label) => pane(title).getByRole('treeitem', { name: label }),

    /** Scrolls a tree, which renders only the rows in view, from its top until `done` is content with the labels seen. */
    async scanTree(title, done = () => false) {
      const list = pane(title).locator('.monaco-list');
      const labels = [];
      await list.press('Home');
      for (let seen = -1; labels.length > seen; await list.press('PageDown'), await list.press('PageDown')) {
        seen = labels.length;
        await page.waitForTimeout(100);
        const rows = list.locator('.monaco-list-row');
        for (const [index, label] of await rows.evaluateAll((all) =>
          all.map((row) => [row.dataset.index, row.ariaLabel]),
        ))
          labels[index] = label;
        if (done(labels)) break;
      }
      return labels;
    },

    /** The row of a tree, scrolled into view. */
    async findRow(title, label) {
      const found = (labels) => labels.some((text) => label.test(text));
      for (const deadline = Date.now() + 60_000; !found(await workbench.scanTree(title, found)); ) {
        if (Date.now() > deadline) throw new Error(`No row of ${title} matches ${label}.`);
      }
      return workbench.treeRow(title, label);
    },

    async showView(name) {
      const tab = page.locator('.activitybar').getByRole('tab', { name });
      if ((await tab.getAttribute('aria-selected')) !== 'true') await tab.click();
      // Else the tab's tooltip covers the view's first row.
      await page.mouse.move(700, 3);
    },

    /** Loads the page, and waits for the extension, without which a checkpoint would open as text. */
    async load() {
      await started.visit({ folder });
      await workbench.showView('SparseLens');
      await workbench.compareFrame();
    },

    /** Picks a row of the open quick pick, after typing `typed` if given. */
    async pick(label, typed, timeout?) {
      if (typed !== undefined) await quickInput.locator('input[type=text]').fill(typed, { timeout });
      await quickInput
        .locator('.monaco-list-row', { has: page.locator('.label-name', { hasText: label }) })
        .first()
        .click({ timeout });
    },

    /** Types into the open input box or file dialog, once its title matches. */
    async enter(title, text) {
      await quickInput.locator('.quick-input-title', { hasText: title }).waitFor();
      await quickInput.locator('.quick-input-progress.active').waitFor({ state: 'hidden' });
      await page.waitForTimeout(300);
      await quickInput.locator('input[type=text]').fill(text);
      await page.waitForTimeout(500);
      await page.keyboard.press('Enter');
    },

    async command(title) {
      // A webview that takes the focus late closes the palette.
      for (let attempt = 1; ; attempt++) {
        await page.keyboard.press('F1');
        try {
          return await workbench.pick(new RegExp(`^${title.replace(/[.()]/g, '\\$&')}$`), `>${title}`, 10_000);
        } catch (error) {
          if (attempt === 4) throw error;
        }
      }
    },

    /** Picks from the context menu that a right-click on `target` opens. */
    async rightClick(target, name) {
      await target.click({ button: 'right' });
      const item = page.locator('.monaco-menu').getByRole('menuitem', { name });
      await item.hover();
      // The menu ignores a click that comes right after it opens.
      await page.waitForTimeout(250);
      await item.click();
    },

    /** Opens a file at the top of the folder from the Explorer, and returns the editor's frame. */
    async openFile(name) {
      await workbench.showView('Explorer');
      await page.getByRole('treeitem', { name, exact: true }).dblclick();
      await page.locator('.tab.active', { hasText: name }).waitFor();
      await workbench.showView('SparseLens');
      return workbench.editorFrame();
    },

    async setTheme(name) {
      // A change to the settings file is not always noticed.
      const label = { dark: 'Dark Modern', light: 'Light Modern', contrast: 'Dark High Contrast' }[name];
      await workbench.command('Preferences: Color Theme');
      await quickInput.getByPlaceholder(/Color Theme/).waitFor();
      await workbench.pick(new RegExp(`^${label}$`), label);
      await page.locator(`.monaco-workbench.${{ dark: 'vs-dark', light: 'vs', contrast: 'hc-black' }[name]}`).waitFor();
    },
  };
  await workbench.load();
  return workbench;
}
