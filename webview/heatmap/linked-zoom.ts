import { onMessage, post } from '../common/host';
import type { Heatmap } from './heatmap';

/** Keeps heatmaps of one tensor on the same rows and columns, with each other and with the other webview. */
export class LinkedZoom {
  /** The tensor that they show. */
  tensor = '';

  constructor(heatmaps: Heatmap[]) {
    for (const moved of heatmaps) {
      moved.onMove = (view) => {
        for (const other of heatmaps) if (other !== moved) other.follow(view);
        post({ type: 'viewport', viewport: { tensor: this.tensor, ...view } });
      };
    }
    onMessage('viewport', ({ viewport: { tensor, ...view } }) => {
      if (tensor === this.tensor) for (const heatmap of heatmaps) heatmap.follow(view);
    });
  }
}
