// One view of a layer, from the tiles that the editor draws.
import { PNG } from 'pngjs';
import { InputError } from '../../base/errors';
import { type Matrix, zeros } from '../../linalg/matrix';
import type { LayerView } from '../../protocol/compare';
import { ColourMap, colourMapFor } from '../../protocol/drawing/colour-maps';
import { barNotes, type Look, lookAt, lookOf } from '../../protocol/drawing/looks';
import { roundNumbers, type Scale, scaleOf, spacedTicks } from '../../protocol/drawing/scale';
import { formatInteger } from '../../protocol/format';
import { type FieldRef, type LayerRef, type Level, TILE_SIZE, type ViewRequests } from '../../protocol/views';
import type { Call, Handlers } from '../serve';
import { type Box, CHARACTER, type Figure, frame, MUTED, ramp, text, uprightText } from './figure';
import { type Content, tag } from './markup';

export interface Viewer {
  readonly views: Handlers<ViewRequests>;
  readonly call: Call;
}

const LINEAR_VIEWS: readonly LayerView[] = ['weights', 'dense', 'mask', 'change'];
const BAR_ROOM = 112;
/** Narrower cells would make moiré of an N:M mask. */
const SMALLEST_CELL = 1.4;

async function sourceOf({ views, call }: Viewer, layer: LayerRef, view: LayerView, masked: boolean): Promise<FieldRef> {
  if (view === 'weights') return { ...layer, field: layer.result ? 'compressed' : 'dense' };
  if (view === 'dense') return { ...layer, result: undefined, field: view };
  if (view !== 'mask') return { ...layer, field: view };
  if (!masked) throw new InputError(`${layer.tensor} has no mask, since none of its weights is pruned.`);
  return { ...layer, field: (await views.structure({ layer }, call)).groups ? 'energyKept' : 'mask' };
}

async function cellsOf({ views, call }: Viewer, source: FieldRef, level: Level, cells: Matrix): Promise<Float32Array> {
  let quantiles: Float32Array = new Float32Array();
  for (let row = 0; row * TILE_SIZE < cells.rows; row++) {
    for (let col = 0; col * TILE_SIZE < cells.cols; col++) {
      const tile = await views.tile({ source, ...level, row, col }, call);
      quantiles = tile.quantiles;
      for (let i = 0; i < tile.rows; i++) {
        const start = (row * TILE_SIZE + i) * cells.cols + col * TILE_SIZE;
        cells.data.set(tile.cells.subarray(i * tile.cols, (i + 1) * tile.cols), start);
      }
    }
  }
  return quantiles;
}

function imageOf({ rows, cols, data }: Matrix, scale: Scale, colours: ColourMap): string {
  const image = new PNG({ width: cols, height: rows });
  const pixels = Uint32Array.from(data, (value) => colours.pixels[ColourMap.index(scale.position(value))]);
  image.data = Buffer.from(pixels.buffer);
  return `data:image/png;base64,${PNG.sync.write(image, { filterType: 0, deflateStrategy: 0 }).toString('base64')}`;
}

function axes(plot: Box, rows: number, cols: number): Content[] {
  const bottom = plot.y + plot.height;
  return [
    ...roundNumbers(0, cols - 1, plot.width / 56, 1).flatMap((col) => {
      const x = plot.x + ((col + 0.5) * plot.width) / cols;
      return [
        tag('rect', { x: x - 0.5, y: bottom, width: 1, height: 4, ...MUTED }),
        text(formatInteger(col), x, bottom + 13, 'middle', MUTED),
      ];
    }),
    ...roundNumbers(0, rows - 1, plot.height / 32, 1).flatMap((row) => {
      const y = plot.y + ((row + 0.5) * plot.height) / rows;
      return [
        tag('rect', { x: plot.x - 4, y: y - 0.5, width: 4, height: 1, ...MUTED }),
        text(formatInteger(row), plot.x - 7, y, 'end', MUTED),
      ];
    }),
    text('input (column)', plot.x + plot.width / 2, bottom + 30),
    uprightText('output (row)', 8, plot.y + plot.height / 2),
    frame(plot),
  ];
}

function colourBar(plot: Box, look: Look, scale: Scale, colours: ColourMap, notes: string): Content[] {
  const bar = { x: plot.x + plot.width + 12, y: plot.y + 8, width: 10, height: plot.height - 16 };
  const [right, middle] = [bar.x + bar.width, bar.y + bar.height / 2];
  // A mask that is drawn weight by weight has two colours.
  if (look.values === 'share' && !notes) {
    return ['kept', 'pruned'].flatMap((name, index) => {
      const swatch = { x: bar.x, y: plot.y + 20 * index, width: 11, height: 11 };
      return [
        tag('rect', { ...swatch, fill: colours.css(1 - index) }),
        frame(swatch),
        text(name, right + 7, swatch.y + 6, 'start'),
      ];
    });
  }
  const points = scale.overflows.map((overflows, end) => {
    const y = bar.y + (1 - end) * bar.height;
    return (
      overflows && tag('path', { d: `M${bar.x} ${y}l5 ${end ? -7 : 7}l5 ${end ? 7 : -7}z`, fill: colours.css(end) })
    );
  });
  const ends = look.values === 'marked' ? ['kept', 'pruned'] : [];
  return [
    ramp(bar, (position) => colours.css(position)),
    ...points,
    ...spacedTicks(scale.ticks, 16 / bar.height).map(({ position, label }) =>
      text(label, right + 5, bar.y + (1 - position) * bar.height, 'start', MUTED),
    ),
    ...ends.map((name, end) => text(name, bar.x, end ? bar.y + bar.height + 18 : bar.y - 16, 'start')),
    uprightText(look.title, right + 62, middle),
    uprightText(notes, right + 77, middle, { 'font-size': 10, ...MUTED }),
  ];
}

export async function layerFigure(
  viewer: Viewer,
  layer: LayerRef,
  { view, masked, width, height }: { view: LayerView; masked: boolean; width: number; height: number },
): Promise<Figure> {
  const source = await sourceOf(viewer, layer, view, masked);
  const { rows, cols } = await viewer.views.survey({ source }, viewer.call);
  const x = Math.round(28 + CHARACTER * formatInteger(rows).length);
  const plot = { x, y: 16, width: width - x - BAR_ROOM, height: height - 56 };
  const levelFor = (count: number, room: number): number =>
    Math.max(0, Math.ceil(Math.log2((SMALLEST_CELL * count) / room)));
  const level = { rowLevel: levelFor(rows, plot.height), colLevel: levelFor(cols, plot.width) };
  const block = { rows: 2 ** level.rowLevel, cols: 2 ** level.colLevel };
  const cells = zeros(Math.ceil(rows / block.rows), Math.ceil(cols / block.cols));
  const look = lookAt(lookOf(source, masked), level);
  const kind = LINEAR_VIEWS.includes(view) ? 'linear' : 'log';
  const scale = scaleOf(look, kind, await cellsOf(viewer, source, level, cells));
  return {
    width,
    height,
    label: `${look.title} of ${layer.tensor}`,
    draw(dark) {
      const colours = colourMapFor(look.map, dark);
      const image = tag('image', {
        // Cells at the edge stand for fewer values, and are cut to size.
        width: cells.cols * block.cols,
        height: cells.rows * block.rows,
        preserveAspectRatio: 'none',
        'image-rendering': 'optimizeSpeed',
        href: imageOf(cells, scale, colours),
      });
      return [
        tag('svg', { ...plot, viewBox: `0 0 ${cols} ${rows}`, preserveAspectRatio: 'none' }, image),
        ...axes(plot, rows, cols),
        ...colourBar(plot, look, scale, colours, barNotes(look, kind, level)),
      ];
    },
  };
}
