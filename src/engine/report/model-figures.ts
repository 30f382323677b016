// The model map and the chart of errors, as the editor draws them.
import { figureColour, rootPosition } from '../../protocol/drawing/colour-maps';
import { mapLayout, orderedLayers } from '../../protocol/drawing/model-layout';
import { roundNumbers } from '../../protocol/drawing/scale';
import { formatValue, shortName } from '../../protocol/format';
import { CHARACTER, type Figure, MUTED, ramp, text, uprightText } from './figure';
import { type Content, tag } from './markup';
import { errorTitleOf, type Outcome } from './outcome';

const WIDTH = 880;
const ROW = 20;
const WIDEST_CELL = 64;
const LONGEST_LABEL = 24;

function rangeOf({ layers }: Outcome): [number, number] {
  const errors = [...layers.values()].map(({ error }) => error).filter((error) => error > 0);
  return errors.length > 0 ? [Math.min(...errors), Math.max(...errors)] : [0, 0];
}

/** A rectangle in the colour of the layer's error, or faint if it has none. */
function layerPainter(outcome: Outcome, dark: boolean): (name: string, box: Record<string, number>) => Content {
  const range = rangeOf(outcome);
  const statuses = new Map(outcome.comparison?.tensors.map(({ name, status }) => [name, status]));
  return (name, box) => {
    const error = outcome.layers.get(name)?.error;
    const fill =
      error === undefined ? { 'fill-opacity': 0.09 } : { fill: figureColour(rootPosition(error, range), dark) };
    const title = tag(
      'title',
      {},
      `${shortName(name)}: ${error === undefined ? (statuses.get(name) ?? 'dense') : formatValue(error)}`,
    );
    return tag('rect', { ...box, ...fill }, title);
  };
}

export function mapFigure(outcome: Outcome): Figure {
  const { blocks, width: columns, rows, every } = mapLayout(orderedLayers(outcome));
  const labels = rows.map(({ label }) => label.slice(-LONGEST_LABEL));
  const left = 10 + CHARACTER * Math.max(5, ...labels.map(({ length }) => length));
  const cell = Math.min(WIDEST_CELL, (WIDTH - left) / columns);
  const top = blocks.length > 0 ? ROW : 0;
  const bar = { x: left, y: top + ROW * rows.length + 14, width: 256, height: 8 };
  const [low, high] = rangeOf(outcome);
  const legend = (dark: boolean): Content[] => [
    ramp(bar, (position) => figureColour(position, dark)),
    ...[0, 0.5, 1].map((position) => {
      const value = (Math.sqrt(low) + position * (Math.sqrt(high) - Math.sqrt(low))) ** 2;
      return text(formatValue(value), bar.x + position * bar.width, bar.y + 20, 'middle', MUTED);
    }),
    text(`${errorTitleOf(outcome)}, square-root scale`, bar.x + bar.width + 12, bar.y + 4, 'start'),
  ];
  return {
    width: WIDTH,
    height: bar.y + 30,
    label: `Model map, coloured by ${errorTitleOf(outcome)}`,
    draw(dark) {
      const paint = layerPainter(outcome, dark);
      return [
        blocks.length > 0 && text('block', left - 8, ROW / 2, 'end', MUTED),
        ...blocks.map(
          (block, index) =>
            (cell >= ROW || index % every === 0) &&
            text(String(block), left + (index + 0.5) * cell, ROW / 2, 'middle', MUTED),
        ),
        ...rows.flatMap(({ cells }, row) => [
          text(labels[row], left - 8, top + (row + 0.5) * ROW, 'end'),
          ...cells.map(
            (layer, index) =>
              layer &&
              paint(layer.name, { x: left + index * cell, y: top + row * ROW, width: cell - 1, height: ROW - 1 }),
          ),
        ]),
        ...(high > low
          ? legend(dark)
          : [high > 0 && text(`${errorTitleOf(outcome)} ${formatValue(high)}`, left, bar.y + 4, 'start')]),
      ];
    },
  };
}

export function chartFigure(outcome: Outcome): Figure {
  const layers = orderedLayers(outcome);
  const plot = { x: 72, y: 8, width: WIDTH - 76, height: 190 };
  const bottom = plot.y + plot.height;
  const top = 1.05 * rangeOf(outcome)[1] || 1;
  const step = plot.width / layers.length;
  const yOf = (error: number): number => bottom - (plot.height * error) / top;
  const { blocks, every } = mapLayout(layers);
  const middleOf = (block: number): number =>
    (layers.findIndex((layer) => layer.block === block) + layers.findLastIndex((layer) => layer.block === block) + 1) /
    2;
  const marks =
    blocks.length > 0
      ? blocks.filter((_, index) => blocks.length <= 40 || index % every === 0).map((block) => [block, middleOf(block)])
      : roundNumbers(1, layers.length, 20, 1).map((number) => [number, number - 0.5]);
  return {
    width: WIDTH,
    height: bottom + 40,
    label: `A bar for the ${errorTitleOf(outcome)} of each layer`,
    draw(dark) {
      const paint = layerPainter(outcome, dark);
      return [
        ...roundNumbers(0, top, 6).flatMap((error) => [
          tag('rect', { ...plot, y: yOf(error), height: 1, 'fill-opacity': error === 0 ? 0.5 : 0.12 }),
          text(formatValue(error), plot.x - 6, yOf(error), 'end', MUTED),
        ]),
        ...layers.map(({ name }, index) => {
          const y = yOf(outcome.layers.get(name)?.error ?? 0);
          return (
            y < bottom && paint(name, { x: plot.x + (index + 0.1) * step, y, width: 0.8 * step, height: bottom - y })
          );
        }),
        ...marks.map(([label, at]) => text(String(label), plot.x + at * step, bottom + 12, 'middle', MUTED)),
        text(blocks.length > 0 ? 'block' : 'layer', plot.x + plot.width / 2, bottom + 30),
        uprightText(errorTitleOf(outcome), 8, plot.y + plot.height / 2),
      ];
    },
  };
}
