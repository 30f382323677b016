// One bar for each layer. A click opens that layer.

import type { Chart } from 'chart.js';
import { orderedLayers } from '../../src/protocol/drawing/model-layout';
import { type Checkpoint, commandButton } from '../common/checkpoint';
import { type Child, Content, el, notice } from '../common/dom';
import { shortName } from '../common/format';
import { type Drawing, Plot } from '../common/plot';
import { saveButton } from '../common/save-image';
import { theme } from '../common/theme';
import { noDifferences } from '../compare/differences';
import { type LayerFigure, METRIC_NAMES, type Metric } from './metric';

function emptyContent(metric: Metric): Child[] {
  const measure = commandButton('Measure Sensitivity', 'measureSensitivity');
  if (metric.name === 'sensitivity') {
    return [notice('Sensitivity is not measured yet', 'It shows which layers suffer most from pruning.', measure)];
  }
  const advice = 'Right-click one and choose Prune Layer…, or first see which suffer most.';
  return [notice('No layer is compressed yet', advice, measure)];
}

function paintDots({ ctx: context, scales, chartArea }: Chart, bars: number[]): void {
  context.fillStyle = theme().text;
  for (const bar of bars) {
    context.beginPath();
    context.arc(scales.x.getPixelForValue(bar), chartArea.top + 9, 2.5, 0, 2 * Math.PI);
    context.fill();
  }
}

export function barsOf(checkpoint: Checkpoint, metric: LayerFigure, select: (tensor: string) => void): Drawing {
  const layers = orderedLayers(checkpoint);
  const values = layers.map(({ name }) => metric.values.get(name) ?? null);
  const { selected } = checkpoint;
  const top = 1.05 * (metric.ticks ?? values).reduce((most: number, value) => Math.max(most, value ?? 0), 0) || 1;
  const lastOfBlock = new Map(layers.map(({ block }, index) => [block, index]));
  const firstOfBlock = new Map(layers.map(({ block }, index) => [block, index] as const).reverse());
  const blockLabel = (index: number): string | undefined => {
    const { block } = layers[index];
    const middle = ((firstOfBlock.get(block) ?? 0) + (lastOfBlock.get(block) ?? 0)) >> 1;
    return index === middle ? block?.toString() : undefined;
  };
  const bars = { grouped: false, categoryPercentage: 1 };
  return {
    labels: layers.map((_, index) => String(index + 1)),
    series: [
      {
        ...bars,
        data: values,
        backgroundColor: values.map((value) => metric.colour(value ?? 0)),
        barPercentage: 0.8,
      },
      // The selected layer's column, which also shows where a layer without a bar is.
      {
        ...bars,
        data: layers.map((layer) => (layer === selected ? top : null)),
        backgroundColor: theme().faint,
        borderColor: theme().text,
        borderWidth: { top: 3 },
        barPercentage: 1,
      },
    ],
    x: { type: 'category', tick: layers.some(({ block }) => block !== undefined) ? blockLabel : undefined },
    y: { min: 0, max: top, ticks: metric.ticks, tick: (value) => (value === top ? undefined : metric.format(value)) },
    describe: (index) => [shortName(layers[index].name), metric.describe(layers[index].name)],
    pick: (index) => select(layers[index].name),
    overlay: (chart) =>
      paintDots(
        chart,
        layers.flatMap(({ name }, index) => (metric.marked?.includes(name) ? index : [])),
      ),
  };
}

export class LayerChart {
  private readonly title = el('h2');
  private readonly subtitle = el('span', { class: 'muted' });
  private readonly plot = new Plot(
    'bar',
    'layer-chart',
    'A bar for each layer; the tensor table lists the same figures',
  );
  private readonly empty = new Content(el('div', { class: 'empty' }));
  readonly element: HTMLElement = el(
    'section',
    { class: 'layer-chart' },
    el(
      'div',
      { class: 'section-heading' },
      this.title,
      this.subtitle,
      saveButton('chart', () => this.element),
    ),
    this.plot.element,
    this.empty.element,
  );

  constructor(private readonly select: (tensor: string) => void) {}

  show(checkpoint: Checkpoint, metric: Metric): void {
    const layers = orderedLayers(checkpoint);
    const blank = metric.values.size === 0;
    const inBlocks = layers.some(({ block }) => block !== undefined);
    this.element.hidden = layers.length === 0;
    this.element.classList.toggle('blank', blank);
    this.title.textContent = `${METRIC_NAMES[metric.name]} per layer`;
    this.subtitle.textContent = blank
      ? ''
      : `${metric.title}, ${inBlocks ? 'block by block' : 'in the order of the file'}`;
    this.plot.element.hidden = blank;
    this.empty.element.hidden = !blank;
    const compares = checkpoint.state.comparison && metric.name !== 'sensitivity';
    this.empty.update([metric.name, checkpoint.edition], () =>
      compares ? [noDifferences(checkpoint)] : emptyContent(metric),
    );
    if (blank) return;
    this.plot.draw(() => barsOf(checkpoint, metric, this.select));
  }
}
