// What the view worker can be asked. The extension passes these on from its webviews unread.
import type { Handle } from './reports';

/** A tensor of a checkpoint, with its compressed result and its input's statistics where they exist. */
export interface LayerRef {
  model: string;
  tensor: string;
  result?: Handle;
  statistics?: Handle;
}

export interface ViewRequests {
  tile: { params: { layer: LayerRef; view: string; level: number; row: number; col: number }; result: Float32Array };
}
