// The custom editor's webview.
import type { Frame, Locator } from 'playwright-core';
import { HeatmapPage, layerFigures, withAttributes } from './heatmap';

export class EditorPage {
  readonly layer: Locator;
  /** Right-click `heatmap.canvas` for the selected layer's menu. */
  readonly heatmap: HeatmapPage;
  /** The strip that is visible while work runs. */
  readonly activity: Locator;

  constructor(readonly frame: Frame) {
    this.layer = frame.getByTestId('layer-view');
    this.heatmap = new HeatmapPage(frame.getByTestId('heatmap'));
    this.activity = frame.getByTestId('activity');
  }

  /** The button for one of WEBVIEW_COMMANDS. */
  command(name: string): Locator {
    return this.frame.getByTestId(`command-${name}`).filter({ visible: true }).first();
  }

  /** Only the rows in view exist: `filter` first. */
  row(tensor: string): Locator {
    return this.frame.locator(`[data-testid="tensor-row"][data-tensor=${JSON.stringify(tensor)}]`);
  }

  mapCell(tensor: string): Locator {
    return this.frame.locator(`[data-testid="map-cell"][data-tensor=${JSON.stringify(tensor)}]`);
  }

  filter(text: string): Promise<void> {
    return this.frame.getByTestId('tensor-filter').locator('input').fill(text);
  }

  async select(tensor: string): Promise<void> {
    await this.filter(tensor);
    await this.row(tensor).click();
    await this.filter('');
    await this.selected(tensor);
  }

  selected(tensor: string): Promise<void> {
    return withAttributes(this.layer, { 'data-tensor': tensor, 'aria-busy': 'false' });
  }

  /** Waits until the selected layer has a result, or has none. */
  compressed(expected = true): Promise<void> {
    return this.layer.locator(expected ? ':scope[data-result]' : ':scope:not([data-result])').waitFor();
  }

  /** weights, mask, importance, error, change or structure. */
  async showView(view: string): Promise<void> {
    await this.frame.getByTestId(`view-${view}`).click();
    await withAttributes(this.layer, { 'data-view': view, 'aria-busy': 'false' });
  }

  /** Picks from the dropdown `weights`, `score` or `scale`. */
  async choose(dropdown: string, value: string): Promise<void> {
    await this.frame.getByTestId(dropdown).click();
    await this.frame.getByTestId(dropdown).locator(`vscode-option[value="${value}"]`).click();
  }

  async drawn() {
    await withAttributes(this.layer, { 'aria-busy': 'false' });
    return this.heatmap.drawn();
  }

  figures() {
    return layerFigures(this.layer);
  }

  /** The mask as it is on the canvas, row by row: 1 where a weight is kept. */
  async drawnMask(): Promise<Uint8Array> {
    await this.showView('mask');
    const { ends } = await this.drawn();
    return Uint8Array.from(await this.heatmap.cellColours(), (colour, index) => {
      const kept = [ends.low, ends.high].map(String).indexOf(String(colour));
      if (kept < 0) throw new Error(`Cell ${index} is ${colour}, neither the colour of kept nor of pruned.`);
      return kept;
    });
  }

  /** The data of each series of a chart, such as `layer-chart`. */
  async series(chart: string) {
    return JSON.parse(await this.frame.getByTestId(chart).getAttribute('data-series'));
  }

  async clickBar(index: number): Promise<void> {
    const chart = this.frame.getByTestId('layer-chart');
    const [values] = await this.series('layer-chart');
    const { left, width, bottom } = JSON.parse(await chart.getAttribute('data-area'));
    await chart.click({ position: { x: left + ((index + 0.5) * width) / values.length, y: bottom - 3 } });
  }
}
