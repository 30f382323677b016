import { onMessage, post } from '../common/host';
import type { View } from './camera';
import type { Heatmap } from './heatmap';

/** Keeps heatmaps of one tensor on the same rows and columns, with each other and with the other webview. */
export class LinkedZoom {
  private tensor = '';
  private view?: View;

  constructor(private readonly heatmaps: Heatmap[]) {
    for (const heatmap of heatmaps) {
      heatmap.onMove = (view) => {
        this.share(view);
        post({ type: 'viewport', viewport: { tensor: this.tensor, ...view } });
      };
    }
    onMessage('viewport', ({ viewport: { tensor, ...view } }) => {
      if (tensor === this.tensor) this.share(view);
    });
  }

  /** Call it after showing a tensor, so that a heatmap that has just appeared joins the others. */
  link(tensor: string): void {
    this.share(tensor === this.tensor ? this.view : undefined);
    this.tensor = tensor;
  }

  private share(view?: View): void {
    this.view = view;
    for (const heatmap of this.heatmaps) heatmap.follow(view);
  }
}
