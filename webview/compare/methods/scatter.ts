// Error against a cost, with a series for each method that is labelled beside its points.
import type { Chart } from 'chart.js';
import type { Trial } from '../../../src/protocol/compare';
import { roundNumbers } from '../../../src/protocol/drawing/scale';
import { formatValue } from '../../common/format';
import type { Axis, Drawing } from '../../common/plot';
import { theme } from '../../common/theme';
import { formatSeconds } from './table';

export type Solved = Trial & { state: NonNullable<Trial['state']> };

/** Hues that stay apart in colour blindness, after Okabe and Ito. Shapes tell apart the methods that share one. */
const COLOURS = {
  light: ['#0072b2', '#d55e00', '#009e73', '#b8609a', '#b47c00', '#555555'],
  dark: ['#56b4e9', '#f0803c', '#2cc59a', '#e39ac4', '#f0d442', '#bbbbbb'],
};
const SHAPES = ['circle', 'triangle', 'rect', 'rectRot'] as const;
const LINE = 12;
const REACH = 16;

/** With room round the values, and on a log scale if they span much. */
function axisFor(values: number[], title: string, tick = (value: number): string => formatValue(value)): Axis {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  if (!(low > 0 && high > 12 * low)) {
    const room = 0.15 * (high - low || high || 1);
    const [min, max] = [Math.max(0, low - room), high + room];
    return { title, min, max, tick, ticks: roundNumbers(min, max, 5) };
  }
  const [min, max] = [low / 1.6, high * 1.6];
  const steps = max / min > 300 ? [1] : [1, 3];
  const powers = roundNumbers(Math.floor(Math.log10(min)), Math.log10(max), 7, 1);
  const ticks = powers
    .flatMap((power) => steps.map((step) => step * 10 ** power))
    .filter((at) => at >= min && at <= max);
  return { title: `${title} (log scale)`, type: 'logarithmic', min, max, ticks, tick };
}

/** Puts each label at the free place nearest its series' last point, with a line to it. */
function paintLabels(chart: Chart, labels: string[]): void {
  const { ctx: context, chartArea: area } = chart;
  const points = labels.map((_, series) => chart.getDatasetMeta(series).data.toReversed());
  const taken = points.flat().map(({ x, y }) => ({ left: x - 5, right: x + 5, y }));
  context.save();
  Object.assign(context, { font: `11px ${theme().font}`, textBaseline: 'middle', textAlign: 'left', lineWidth: 0.75 });
  for (const series of [...labels.keys()].sort((a, b) => points[b][0].y - points[a][0].y)) {
    const { x, y } = points[series][0];
    const { width } = context.measureText(labels[series]);
    const places = Array.from({ length: 41 }, (_, k) => y + (k % 2 ? -1 : 1) * Math.ceil(k / 2) * (LINE / 2)).flatMap(
      (level) => [x + REACH, x - REACH - width].map((left) => ({ left, right: left + width, y: level })),
    );
    const inside = places.filter(
      ({ left, right, y }) => left > area.left && right < chart.width && y > LINE / 2 && y < area.bottom - LINE / 2,
    );
    const free = inside.find((place) =>
      taken.every(
        (other) =>
          Math.abs(other.y - place.y) >= LINE - 0.5 || other.right < place.left - 2 || other.left > place.right + 2,
      ),
    );
    const place = free ?? inside[0] ?? places[0];
    taken.push(place);
    context.fillStyle = theme().background;
    context.fillRect(place.left - 1, place.y - LINE / 2 + 1, width + 2, LINE - 2);
    context.strokeStyle = context.fillStyle = chart.data.datasets[series].borderColor as string;
    context.beginPath();
    context.moveTo(x, y);
    context.lineTo(place.left > x ? place.left - 2 : place.right + 2, place.y);
    context.stroke();
    context.fillText(labels[series], place.left, place.y);
  }
  context.restore();
}

/** `methods` are the titles of all that are offered, which keeps a method's colour while others come and go. */
export function scatterOf(
  trials: Solved[],
  methods: string[],
  cost: 'bitsPerWeight' | 'seconds',
  errorTitle: string,
): Drawing {
  const titles = methods.filter((method) => trials.some(({ title }) => title === method));
  const groups = titles.map((method) =>
    trials.filter(({ title }) => title === method).sort((a, b) => a.state[cost] - b.state[cost]),
  );
  const colours = COLOURS[theme().dark ? 'dark' : 'light'];
  const costs = trials.map(({ state }) => state[cost]);
  return {
    series: groups.map((group) => {
      const index = methods.indexOf(group[0].title);
      const colour = colours[index % colours.length];
      return {
        data: group.map(({ state }) => ({ x: state[cost], y: state.error })),
        borderColor: colour,
        backgroundColor: colour,
        borderWidth: 1,
        // Time does not follow from the setting as bits do, so its line only says which points are one method's.
        borderDash: cost === 'seconds' ? [2, 3] : [],
        pointStyle: SHAPES[Math.floor(index / colours.length) % SHAPES.length],
        pointRadius: 4,
        pointHoverRadius: 6,
      };
    }),
    x: cost === 'seconds' ? axisFor(costs, 'time to solve', formatSeconds) : axisFor(costs, 'bits per weight'),
    y: axisFor(
      trials.map(({ state }) => state.error),
      errorTitle,
    ),
    scattered: true,
    describe(index, series) {
      const { title, setting, state } = groups[series][index];
      const costs = `${state.bitsPerWeight.toFixed(2)} bits, ${formatSeconds(state.seconds)}`;
      return [`${title} ${setting}`, `${errorTitle} ${formatValue(state.error)}`, costs];
    },
    overlay: (chart) => paintLabels(chart, titles),
  };
}
