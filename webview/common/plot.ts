// chart.js in the theme's colours.
import {
  BarController,
  BarElement,
  CategoryScale,
  Chart,
  type ChartConfiguration,
  type ChartDataset,
  type ChartOptions,
  Filler,
  LinearScale,
  LineController,
  LineElement,
  LogarithmicScale,
  PointElement,
  Tooltip,
} from 'chart.js';
import { el, setAttributes } from './dom';
import { formatValue } from './format';
import { onThemeChange, theme } from './theme';

Chart.register(BarController, BarElement, LineController, LineElement, PointElement);
Chart.register(CategoryScale, LinearScale, LogarithmicScale, Filler, Tooltip);

type Kind = 'bar' | 'line';

export interface Axis {
  title?: string;
  type?: 'category' | 'linear' | 'logarithmic';
  hidden?: boolean;
  min?: number;
  max?: number;
  /** Where the ticks are, if not left to chart.js. */
  ticks?: number[];
  /** A tick's label; undefined leaves the tick out. */
  tick?(value: number): string | undefined;
}

export interface Drawing {
  labels?: string[];
  series: ChartDataset<Kind>[];
  x: Axis;
  y: Axis;
  /** The lines of the tooltip for a point. Without it there is none. */
  describe?(index: number, series: number): string[];
  pick?(index: number, series: number): void;
  /** The pointer finds the nearest point of any series, rather than a place along x. */
  scattered?: boolean;
  /** Draws on top of the chart. */
  overlay?(chart: Chart): void;
}

function scaleOf({ title, type = 'linear', hidden, min, max, ticks, tick }: Axis, across: boolean): object {
  const { muted, line, faint } = theme();
  const label = tick ?? (type === 'category' ? undefined : (value: number) => formatValue(value));
  return {
    type,
    min,
    max,
    display: !hidden,
    afterBuildTicks: (scale: object) => ticks && Object.assign(scale, { ticks: ticks.map((value) => ({ value })) }),
    title: { display: Boolean(title), text: title, color: muted, padding: 0 },
    border: { display: across, color: line },
    grid: { display: !across, color: faint, drawTicks: false },
    ticks: {
      color: muted,
      maxRotation: type === 'category' && ticks ? 60 : 0,
      autoSkip: !ticks,
      padding: across ? 2 : 6,
      autoSkipPadding: across ? 10 : 6,
      ...(type !== 'category' && { maxTicksLimit: across ? 7 : 5 }),
      ...(label && { callback: (value: number) => label(value) }),
    },
  };
}

function optionsOf({ x, y, describe, pick, scattered }: Drawing): ChartOptions<Kind> {
  const { background, text, muted } = theme();
  return {
    animation: false,
    maintainAspectRatio: false,
    interaction: { mode: scattered ? 'nearest' : 'index', intersect: false },
    scales: { x: scaleOf(x, true), y: scaleOf(y, false) },
    onClick: (_, [hit]) => hit && pick?.(hit.index, hit.datasetIndex),
    plugins: {
      tooltip: {
        enabled: Boolean(describe),
        displayColors: false,
        backgroundColor: background,
        titleColor: text,
        bodyColor: text,
        borderColor: muted,
        borderWidth: 1,
        cornerRadius: 3,
        filter: ({ datasetIndex }, place) => (scattered ? place : datasetIndex) === 0,
        callbacks: {
          title: ([item]) => item && describe?.(item.dataIndex, item.datasetIndex)[0],
          label: ({ dataIndex, datasetIndex }) => describe?.(dataIndex, datasetIndex).slice(1),
        },
      },
    },
  };
}

export class Plot {
  readonly element: HTMLElement;
  private readonly canvas: HTMLCanvasElement;
  private chart?: Chart<Kind>;
  private redraw?: () => void;
  private overlay?: Drawing['overlay'];

  constructor(
    private readonly type: Kind,
    testid: string,
    label: string,
  ) {
    this.canvas = el('canvas', { role: 'img', 'aria-label': label });
    this.element = el('div', { class: 'plot', testid }, this.canvas);
    onThemeChange(() => this.redraw?.());
  }

  /** `make` is called again when the theme changes. */
  draw(make: () => Drawing): void {
    this.redraw = () => this.draw(make);
    const drawing = make();
    this.overlay = drawing.overlay;
    Object.assign(Chart.defaults.font, { family: theme().font, size: 11 });
    // chart.js would derive its own colours for hover, and cannot parse those of the theme.
    const datasets = drawing.series.map((series) =>
      Object.assign(series, { hoverBackgroundColor: series.backgroundColor, hoverBorderColor: series.borderColor }),
    );
    const data = { labels: drawing.labels, datasets };
    const options = optionsOf(drawing);
    this.element.classList.toggle('pickable', Boolean(drawing.pick));
    setAttributes(this.element, { 'data-series': JSON.stringify(drawing.series.map((series) => series.data)) });
    if (this.chart) {
      Object.assign(this.chart, { data, options }).update('none');
      return;
    }
    const afterDraw = ({ chartArea }: Chart): void =>
      setAttributes(this.element, { 'data-area': JSON.stringify(chartArea) });
    const configuration: ChartConfiguration<Kind> = {
      type: this.type,
      data,
      options,
      plugins: [{ id: 'area', afterDraw, afterDatasetsDraw: (chart) => this.overlay?.(chart) }],
    };
    this.chart = new Chart(this.canvas, configuration);
  }
}

export function lineSeries(points: [number, number][], colour: string): ChartDataset<Kind> {
  const data = points.map(([x, y]) => ({ x, y }));
  return { data, borderColor: colour, backgroundColor: colour, borderWidth: 1.5, pointRadius: data.length > 1 ? 0 : 2 };
}
