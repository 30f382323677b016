// The editor, when it compares two checkpoints.
import { EditorPage } from './editor';

export class ComparisonPage extends EditorPage {
  /** Selects two files or folders at the top of the Explorer, and compares them. */
  static async open(workbench, first: string, second: string): Promise<ComparisonPage> {
    const item = (name) =>
      workbench.page.locator('.explorer-folders-view').getByRole('treeitem', { name, exact: true });
    await workbench.showView('Explorer');
    const toggle = (row) => row.click({ modifiers: ['ControlOrMeta'] });
    const selected = workbench.page.locator('.explorer-folders-view').getByRole('treeitem', { selected: true });
    // The Explorer changes its selection when it comes into view, to follow the active editor.
    await workbench.page.waitForTimeout(500);
    for (const name of await selected.evaluateAll((rows) => rows.map((row) => row.ariaLabel))) await toggle(item(name));
    for (const name of [first, second]) await toggle(item(name));
    await workbench.rightClick(item(second), 'Compare Checkpoints');
    await workbench.showView('SparseLens');
    return ComparisonPage.titled(workbench, `${first} ↔ ${second}`);
  }

  /** Waits for the tab, and for the differences. */
  static async titled(workbench, title: string): Promise<ComparisonPage> {
    await workbench.page.locator('.tab.active', { hasText: title }).waitFor();
    const comparison = new ComparisonPage(await workbench.editorFrame());
    await comparison.frame.getByTestId('differences').filter({ hasNotText: '…' }).waitFor();
    return comparison;
  }

  /** Such as "2 changed · 1 added". */
  differences(): Promise<string> {
    return this.frame.getByTestId('differences').innerText();
  }
}
