// The inside of the plot: cells, guides, printed values and the ring round the peak.

import { ColourMap } from '../../src/protocol/drawing/colour-maps';
import { BLANK } from '../../src/protocol/drawing/scale';
import { TILE_SIZE } from '../../src/protocol/views';
import { formatValue } from '../common/format';
import { type Guide, type Scene, snap } from './scene';
import type { PlacedTile } from './tiles';

/** In pixels: the least room for a printed value, for a line between all cells, and between guides. */
const PRINTED = { width: 46, height: 18 };
const RULED_CELL = 12;
const GUIDE_SPACING = 20;

function imageOf(tile: PlacedTile, { scale, colours, subject, theme }: Scene): OffscreenCanvas {
  const key = JSON.stringify([subject.look, subject.scale, theme.dark, scale.ticks]);
  if (tile.image?.colours === key) return tile.image.canvas;
  const image = new ImageData(tile.cols, tile.rows);
  const pixels = new Uint32Array(image.data.buffer);
  for (let k = 0; k < pixels.length; k++) {
    const position = scale.position(tile.cells[k]);
    if (position !== BLANK) pixels[k] = colours.pixels[ColourMap.index(position)];
  }
  const canvas = new OffscreenCanvas(tile.cols, tile.rows);
  canvas.getContext('2d')?.putImageData(image, 0, 0);
  tile.image = { canvas, colours: key };
  return canvas;
}

/** The cells of a tile that are in view, along one axis, as [first, end). */
function visibleCells(start: number, length: number, level: number, index: number, count: number): [number, number] {
  const offset = index * TILE_SIZE;
  const step = 2 ** level;
  return [Math.max(0, Math.floor(start / step) - offset), Math.min(count, Math.ceil((start + length) / step) - offset)];
}

function visiblePart({ camera: { view } }: Scene, { address, rows, cols }: PlacedTile): number[] {
  return [
    ...visibleCells(view.top, view.rows, address.rowLevel, address.row, rows),
    ...visibleCells(view.left, view.cols, address.colLevel, address.col, cols),
  ];
}

function paintTile(scene: Scene, tile: PlacedTile, image: OffscreenCanvas): void {
  const { context, camera } = scene;
  const { row, col, rowLevel, colLevel } = tile.address;
  const [top, bottom, left, right] = visiblePart(scene, tile);
  if (top >= bottom || left >= right) return;
  const [x, endX] = [left, right].map((j) => snap(camera.x((col * TILE_SIZE + j) * 2 ** colLevel)));
  const [y, endY] = [top, bottom].map((i) => snap(camera.y((row * TILE_SIZE + i) * 2 ** rowLevel)));
  context.fillRect(x, y, endX - x, endY - y);
  context.drawImage(image, left, top, right - left, bottom - top, x, y, endX - x, endY - y);
}

function paintLines({ context, camera }: Scene, axis: Guide['axis'], every: number, thickness: number): void {
  const { view, plot } = camera;
  const [start, length] = axis === 'rows' ? [view.top, view.rows] : [view.left, view.cols];
  for (let index = (Math.floor(start / every) + 1) * every; index < start + length; index += every) {
    if (axis === 'rows') context.fillRect(plot.x, snap(camera.y(index) - thickness / 2), plot.width, thickness);
    else context.fillRect(snap(camera.x(index) - thickness / 2), plot.y, thickness, plot.height);
  }
}

function paintGuides(scene: Scene): void {
  const { context, camera, theme, subject } = scene;
  const cell = { rows: camera.cellHeight, cols: camera.cellWidth };
  const ruled = Math.min(cell.rows, cell.cols) >= RULED_CELL;
  context.fillStyle = theme.background;
  if (ruled) for (const axis of ['rows', 'cols'] as const) paintLines(scene, axis, 1, 1);
  for (const { axis, every, strong } of subject.guides) {
    if (every * cell[axis] < GUIDE_SPACING || (!strong && every === 1)) continue;
    context.fillStyle = theme.background;
    paintLines(scene, axis, every, cell[axis] >= 30 ? 5 : cell[axis] >= 5 ? 3 : 1);
    Object.assign(context, { fillStyle: theme.text, globalAlpha: strong ? 0.7 : 0.45 });
    paintLines(scene, axis, every, 1);
    context.globalAlpha = 1;
  }
}

function paintValues(scene: Scene, tile: PlacedTile): void {
  const { context, camera, scale, colours, subject, theme } = scene;
  const [top, bottom, left, right] = visiblePart(scene, tile);
  const digits = camera.cellWidth >= 56 ? 3 : 2;
  Object.assign(context, { textAlign: 'center', textBaseline: 'middle', font: `11px ${theme.font}` });
  for (let i = top; i < bottom; i++) {
    for (let j = left; j < right; j++) {
      const value = tile.cells[i * tile.cols + j];
      const position = scale.position(value);
      if (position === BLANK) continue;
      Object.assign(context, { fillStyle: colours.ink(position), globalAlpha: value === 0 ? 0.4 : 0.92 });
      const text = formatValue(subject.look.values === 'marked' ? Math.abs(value) : value, digits);
      const [x, y] = [
        camera.x(tile.address.col * TILE_SIZE + j + 0.5),
        camera.y(tile.address.row * TILE_SIZE + i + 0.5),
      ];
      context.fillText(text, x, y, camera.cellWidth - 4);
    }
  }
  context.globalAlpha = 1;
}

function paintPeak({ context, camera, theme, peak }: Scene): void {
  if (!peak) return;
  const [width, height] = [camera.cellWidth, camera.cellHeight].map((cell) => Math.max(15, cell));
  const radius = Math.max(camera.cellWidth, camera.cellHeight) < 8 ? 8 : 2;
  context.beginPath();
  context.roundRect(camera.x(peak.col + 0.5) - width / 2, camera.y(peak.row + 0.5) - height / 2, width, height, radius);
  Object.assign(context, { strokeStyle: theme.background, lineWidth: 4 }).stroke();
  Object.assign(context, { strokeStyle: theme.text, lineWidth: 1.75 }).stroke();
}

export function showsValues({ camera, subject }: Scene): boolean {
  return camera.cellWidth >= PRINTED.width && camera.cellHeight >= PRINTED.height && subject.look.values !== 'share';
}

/** `standIns` are tiles of earlier views, which show where `tiles` are still missing. */
export function paintCells(scene: Scene, tiles: PlacedTile[], standIns: PlacedTile[]): void {
  const { context, camera, theme } = scene;
  context.save();
  context.beginPath();
  context.rect(camera.plot.x, camera.plot.y, camera.plot.width, camera.plot.height);
  context.clip();
  Object.assign(context, { imageSmoothingEnabled: false, fillStyle: theme.background });
  for (const tile of standIns) paintTile(scene, tile, tile.image?.canvas ?? imageOf(tile, scene));
  for (const tile of tiles) paintTile(scene, tile, imageOf(tile, scene));
  paintGuides(scene);
  if (showsValues(scene)) for (const tile of tiles) paintValues(scene, tile);
  paintPeak(scene);
  context.restore();
}
