// The Budget tab.
import type { Frame, Locator } from 'playwright-core';
import { EditorPage } from './editor';
import { withAttributes } from './heatmap';

export class BudgetPage extends EditorPage {
  readonly page: Locator;
  readonly slider: Locator;

  constructor(frame: Frame) {
    super(frame);
    this.page = frame.getByTestId('budget');
    this.slider = frame.getByRole('slider');
  }

  static async of(workbench): Promise<BudgetPage> {
    const budget = new BudgetPage(await workbench.webview('budget.js'));
    await budget.settled();
    return budget;
  }

  settled(attributes = {}): Promise<void> {
    return withAttributes(this.page, { 'aria-busy': 'false', ...attributes });
  }

  /** Sets `kind` or `allocate`, and measures what that needs. */
  async set(choice: string, value: string): Promise<void> {
    await this.frame.getByTestId(`${choice}-${value}`).click();
    await this.settled({ [`data-${choice}`]: value });
    const measure = this.frame.getByTestId('budget-measure');
    if (await measure.isVisible()) await measure.click();
    await this.frame.getByTestId('budget-chart').waitFor({ timeout: 1_800_000 });
    await this.settled();
  }

  /** Pins the layer (scope 0), all of its kind (1) or its block (2) at a level such as "dense" or "8 bits". */
  async pin(tensor: string, scope: number, level: string): Promise<void> {
    await this.mapCell(tensor).click();
    await withAttributes(this.mapCell(tensor), { 'aria-selected': 'true' });
    await this.choose(`pin-${scope}`, level);
    await this.mapCell(tensor).locator(':scope[data-marked]').waitFor();
    await this.settled();
  }

  /** asked, reached or damage. */
  async figure(name: string): Promise<number> {
    return Number(await this.frame.getByTestId(`budget-${name}`).getAttribute('data-value'));
  }

  /** The value in the map of each layer that has one. */
  async levels(): Promise<Record<string, number>> {
    await this.settled();
    const cells = this.frame.locator('[data-testid="map-cell"][data-value]');
    return Object.fromEntries(
      await cells.evaluateAll((all) => all.map(({ dataset }) => [dataset.tensor, +dataset.value])),
    );
  }
}
