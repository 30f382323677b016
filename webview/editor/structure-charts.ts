// The charts of the Structure view.
import type { LayerState } from '../../src/protocol/reports';
import type { Structure } from '../../src/protocol/views';
import { formatCount, formatInteger, formatPercent, formatValue } from '../common/format';
import { type Drawing, lineSeries } from '../common/plot';
import { theme } from '../common/theme';

const ALL_LABELLED = 8;

export interface ChartCard {
  id: string;
  type: 'bar' | 'line';
  title: string;
  detail: string;
  draw(): Drawing;
}

function bars(labels: string[], data: number[], x: string, describe: (value: number) => string): Drawing {
  return {
    labels,
    series: [{ data, backgroundColor: theme().accent, categoryPercentage: 1, barPercentage: 0.8, maxBarThickness: 44 }],
    x: { type: 'category', title: x, ticks: labels.length <= ALL_LABELLED ? [...labels.keys()] : undefined },
    y: { min: 0 },
    describe: (index) => [`${x} ${labels[index]}`, describe(data[index])],
  };
}

function counts(labels: string[], data: number[], x: string): Drawing {
  const total = data.reduce((sum, count) => sum + count, 0);
  const drawing = bars(labels, data, x, (count) => `${formatInteger(count)} (${formatPercent(count / total)})`);
  return { ...drawing, y: { min: 0, tick: formatCount } };
}

function lossCard(curve: LayerState['curve']): ChartCard {
  const [[start, first], [end, last]] = [curve[0], curve[curve.length - 1]];
  return {
    id: 'loss',
    type: 'line',
    title: 'Loss',
    detail: `${formatValue(first)} to ${formatValue(last)}`,
    draw: () => ({
      series: [
        lineSeries(curve, theme().accent),
        {
          ...lineSeries(
            [start, end].map((iteration) => [iteration, first]),
            theme().muted,
          ),
          borderDash: [3, 3],
          borderWidth: 1,
        },
      ],
      x: {
        title: 'iteration',
        min: start,
        max: end,
        tick: (value) => (Number.isInteger(value) ? formatInteger(value) : undefined),
      },
      y: {},
      describe: (index) => [`iteration ${formatInteger(curve[index][0])}`, formatValue(curve[index][1], 4)],
    }),
  };
}

export function chartCards({ curve }: LayerState, { groups, grid, spectrum }: Structure): ChartCard[] {
  const cards: (ChartCard | false | undefined)[] = [
    curve.length > 1 && lossCard(curve),
    spectrum && {
      id: 'spectrum',
      type: 'bar',
      title: 'Spectrum of L R',
      detail: `rank ${spectrum.length}`,
      draw: () =>
        bars(
          spectrum.map((_, index) => String(index + 1)),
          spectrum,
          'singular value',
          formatValue,
        ),
    },
    grid && {
      id: 'codes',
      type: 'bar',
      title: 'Weights per code',
      detail: `${grid.codeCounts.filter(Boolean).length} of ${2 ** grid.bits} used`,
      draw: () =>
        counts(
          grid.codeCounts.map((_, code) => String(code)),
          grid.codeCounts,
          'code',
        ),
    },
    groups &&
      groups.patterns.length > 0 && {
        id: 'patterns',
        type: 'bar',
        title: 'Groups per pattern',
        detail: '1 = kept',
        draw: () =>
          counts(
            groups.patterns.map(([pattern]) => pattern),
            groups.patterns.map(([, count]) => count),
            'pattern',
          ),
      },
  ];
  return cards.filter((card) => card !== false && card !== undefined);
}
