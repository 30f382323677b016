// The figure per layer that the model map, the table and the chart all show.
import type { Checkpoint } from '../common/checkpoint';
import { colourMap } from '../common/colour-maps';
import { errorName } from '../common/figures';
import { formatPercent, formatValue } from '../common/format';

export const METRIC_NAMES = { error: 'Error', sensitivity: 'Sensitivity', sparsity: 'Sparsity' } as const;
export type MetricName = keyof typeof METRIC_NAMES;

/** The part of the colour map that is used; its ends would vanish in a dark or a light background. */
const PALEST = 0.2;
const STRONGEST = 0.92;

export class Metric {
  readonly values: Map<string, number>;
  /** What the colours span. */
  readonly range: [number, number];
  /** Such as "output error". */
  readonly title: string;

  constructor(
    readonly name: MetricName,
    { state: { layers, sensitivity } }: Checkpoint,
  ) {
    if (name === 'sensitivity') {
      this.values = new Map(sensitivity?.layers.map((layer) => [layer.name, layer.sensitivity]));
      const measure = sensitivity?.measure === 'kl' ? 'KL divergence' : sensitivity?.measure;
      this.title = sensitivity ? `${measure} at ${sensitivity.setting}` : name;
    } else {
      this.values = new Map(layers.map((layer) => [layer.name, layer[name]]));
      this.title = name === 'error' ? [...new Set(layers.map(errorName))].join(' or ') || name : name;
    }
    const positive = [...this.values.values()].filter((value) => value > 0).sort((a, b) => a - b);
    this.range = name === 'sparsity' ? [0, 1] : [positive[0] ?? 0, positive.at(-1) ?? 0];
  }

  format(value: number): string {
    return this.name === 'sparsity' ? formatPercent(value) : formatValue(value);
  }

  colourAt(position: number): string {
    return colourMap('heat').css(PALEST + (STRONGEST - PALEST) * position);
  }

  /** By the square root: errors are squares, and a few large ones would leave the rest one colour. */
  colour(value: number): string {
    const [low, high] = this.range;
    if (this.name === 'sparsity') return this.colourAt(value);
    const [from, to, root] = [low, high, Math.max(low, value)].map(Math.sqrt);
    return this.colourAt(to > from ? (root - from) / (to - from) : 0.5);
  }

  describe(tensor: string): string {
    const value = this.values.get(tensor);
    if (value !== undefined) return `${this.name} ${this.format(value)}`;
    return this.name === 'sensitivity' ? 'not measured' : 'dense';
  }
}
