// The figure per layer that the model map, the table and the chart all show.

import { figureColour, rootPosition } from '../../src/protocol/drawing/colour-maps';
import type { Checkpoint } from '../common/checkpoint';
import { errorName } from '../common/figures';
import { formatPercent, formatValue } from '../common/format';
import { theme } from '../common/theme';

export const METRIC_NAMES = { error: 'Error', sensitivity: 'Sensitivity', sparsity: 'Sparsity' } as const;
export type MetricName = keyof typeof METRIC_NAMES;

/** What the model map and the bars need of a figure. */
export interface LayerFigure {
  readonly name: string;
  /** The caption of a saved picture. */
  readonly title?: string;
  readonly values: ReadonlyMap<string, number>;
  /** What the colours span. */
  readonly range: readonly [number, number];
  /** The ticks of an axis that should not follow the values. */
  readonly ticks?: number[];
  /** The layers that get a dot. */
  readonly marked?: readonly string[];
  format(value: number): string;
  colourAt(position: number): string;
  colour(value: number): string;
  describe(tensor: string): string;
}

export class Metric implements LayerFigure {
  readonly values: Map<string, number>;
  readonly range: [number, number];
  /** Such as "output error". */
  readonly title: string;

  constructor(
    readonly name: MetricName,
    private readonly checkpoint: Checkpoint,
  ) {
    const { layers, sensitivity } = checkpoint.state;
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
    return figureColour(position, theme().dark);
  }

  colour(value: number): string {
    return this.colourAt(this.name === 'sparsity' ? value : rootPosition(value, this.range));
  }

  describe(tensor: string): string {
    const value = this.values.get(tensor);
    if (value !== undefined) return `${this.name} ${this.format(value)}`;
    return this.name === 'sensitivity' ? 'not measured' : (this.checkpoint.compared.get(tensor)?.status ?? 'dense');
  }
}
