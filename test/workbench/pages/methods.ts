// The Compare Methods tab.
import type { Frame, Locator } from 'playwright-core';
import { withAttributes } from './heatmap';

export class MethodsPage {
  readonly page: Locator;

  constructor(readonly frame: Frame) {
    this.page = frame.getByTestId('methods');
  }

  static async of(workbench): Promise<MethodsPage> {
    const methods = new MethodsPage(await workbench.webview('compare-methods.js'));
    await methods.settled();
    return methods;
  }

  settled(): Promise<void> {
    return withAttributes(this.page, { 'aria-busy': 'false' });
  }

  /** An id is a method's and a setting, such as "wanda 2:4". */
  row(id: string): Locator {
    return this.frame.locator(`[data-testid="trial"][data-id=${JSON.stringify(id)}]`);
  }

  /** Turns one of the usual settings, such as "4 bits", on or off. */
  async toggle(setting: string): Promise<void> {
    const chip = this.frame.getByRole('button', { name: setting, exact: true });
    const pressed = await chip.getAttribute('aria-pressed');
    await chip.click();
    await withAttributes(chip, { 'aria-pressed': String(pressed !== 'true') });
    await this.settled();
  }

  /** Runs these alone, or all that are ticked. */
  async run(ids?: string[]): Promise<void> {
    if (ids) {
      const all = this.frame.getByRole('checkbox', { name: 'All methods' });
      await all.check();
      await all.uncheck();
      for (const id of ids) await this.row(id).getByRole('checkbox').check();
    }
    await this.frame.getByTestId('methods-run').click();
    await this.frame.getByTestId('methods-cost').waitFor({ state: 'hidden' });
    await this.settled();
  }

  /** The rows that have run, from the top. */
  results() {
    return this.frame.locator('[data-testid="trial"]:has([data-testid="trial-error"])').evaluateAll((rows) =>
      rows.map((row) => {
        const value = (name) => Number(row.querySelector(`[data-testid="trial-${name}"]`).dataset.value);
        const figures = { error: value('error'), bitsPerWeight: value('bits'), seconds: value('seconds') };
        return { id: row.dataset.id, best: 'best' in row.dataset, ...figures };
      }),
    );
  }

  /** The points of `error-by-bits` or `error-by-time`. */
  async points(chart: string) {
    return JSON.parse(await this.frame.getByTestId(chart).getAttribute('data-series')).flat();
  }

  overlap() {
    return this.frame
      .getByTestId('overlap')
      .evaluateAll((cells) => cells.map(({ dataset: { row, col, value } }) => ({ row, col, share: Number(value) })));
  }

  async apply(id: string): Promise<void> {
    await this.row(id).getByTestId('trial-apply').click();
    await withAttributes(this.row(id), { 'data-applied': '' });
  }
}
