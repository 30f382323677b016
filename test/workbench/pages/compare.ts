// The Dense vs Sparse panel's webview.
import type { Frame, Locator } from 'playwright-core';
import { HeatmapPage, layerFigures, withAttributes } from './heatmap';

export class ComparePage {
  readonly page: Locator;
  readonly dense: HeatmapPage;
  readonly sparse: HeatmapPage;
  readonly difference: HeatmapPage;

  constructor(readonly frame: Frame) {
    this.page = frame.getByTestId('compare');
    this.dense = new HeatmapPage(frame.getByTestId('compare-dense'));
    this.sparse = new HeatmapPage(frame.getByTestId('compare-compressed'));
    this.difference = new HeatmapPage(frame.getByTestId('compare-change'));
  }

  selected(tensor: string): Promise<void> {
    return withAttributes(this.page, { 'data-tensor': tensor });
  }

  /** Waits until the selected layer has a result, or has none. */
  compressed(expected = true): Promise<void> {
    return this.page.locator(expected ? ':scope[data-result]' : ':scope:not([data-result])').waitFor();
  }

  figures() {
    return layerFigures(this.page);
  }

  /** The bins as {x, y}, and the share of exact zeros, of a compressed layer's two histograms. */
  async histograms() {
    await withAttributes(this.frame.getByTestId('histogram-card'), { 'data-state': 'drawn' });
    const [compressed, dense] = JSON.parse(await this.frame.getByTestId('histograms').getAttribute('data-series'));
    const zeros = async (name) => Number(await this.frame.getByTestId(`zeros-${name}`).getAttribute('data-value'));
    return {
      dense: { bins: dense, zeros: await zeros('dense') },
      compressed: { bins: compressed, zeros: await zeros('compressed') },
    };
  }
}
