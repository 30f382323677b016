// Which part of a matrix is in view. Zoomed out it fills the plot; zooming in first makes its cells square.
import type { Level, Position } from '../../src/protocol/views';
import type { Viewport } from '../../src/protocol/webview';

export type View = Omit<Viewport, 'tensor'>;

export interface Shape {
  rows: number;
  cols: number;
}

export interface Box {
  x: number;
  y: number;
  width: number;
  height: number;
}

/** In CSS pixels. The smallest is above one, so that no cell can fall between two pixels. */
export const LARGEST_CELL = 72;
const SMALLEST_CELL = 1.4;

const within = (value: number, low: number, high: number): number => Math.min(high, Math.max(low, value));

export function wholeOf({ rows, cols }: Shape): View {
  return { top: 0, left: 0, rows, cols };
}

export class Camera {
  readonly view: View;
  /** Pixels per column and per row. */
  readonly cellWidth: number;
  readonly cellHeight: number;

  /** `wanted` is moved and resized as little as keeps it inside the matrix. */
  constructor(
    readonly shape: Shape,
    readonly plot: Box,
    wanted: View,
  ) {
    const rows = within(wanted.rows, plot.height / LARGEST_CELL, shape.rows);
    const cols = within(wanted.cols, plot.width / LARGEST_CELL, shape.cols);
    const top = within(wanted.top + (wanted.rows - rows) / 2, 0, shape.rows - rows);
    const left = within(wanted.left + (wanted.cols - cols) / 2, 0, shape.cols - cols);
    this.view = { top, left, rows, cols };
    this.cellWidth = plot.width / cols;
    this.cellHeight = plot.height / rows;
  }

  get level(): Level {
    const levelFor = (cell: number): number => Math.max(0, Math.ceil(Math.log2(SMALLEST_CELL / cell)));
    return { rowLevel: levelFor(this.cellHeight), colLevel: levelFor(this.cellWidth) };
  }

  x(col: number): number {
    return this.plot.x + (col - this.view.left) * this.cellWidth;
  }

  y(row: number): number {
    return this.plot.y + (row - this.view.top) * this.cellHeight;
  }

  /** The entry under a pixel, if it is in the plot. */
  entryAt(x: number, y: number): Position | undefined {
    const { plot, view } = this;
    if (x < plot.x || y < plot.y || x >= plot.x + plot.width || y >= plot.y + plot.height) return undefined;
    return {
      row: Math.floor(view.top + (y - plot.y) / this.cellHeight),
      col: Math.floor(view.left + (x - plot.x) / this.cellWidth),
    };
  }

  panned(right: number, down: number): View {
    return { ...this.view, left: this.view.left + right / this.cellWidth, top: this.view.top + down / this.cellHeight };
  }

  /** Keeps the entry under a pixel in place; by default, that in the middle. */
  zoomed(factor: number, x = this.plot.x + this.plot.width / 2, y = this.plot.y + this.plot.height / 2): View {
    const { plot, view, shape } = this;
    const square = Math.min(this.cellWidth, this.cellHeight) * factor;
    const resized = (cell: number): number =>
      Math.min(LARGEST_CELL, factor > 1 ? Math.max(cell, square) : cell * factor);
    const cols = Math.min(shape.cols, plot.width / resized(this.cellWidth));
    const rows = Math.min(shape.rows, plot.height / resized(this.cellHeight));
    const left = view.left + within((x - plot.x) / plot.width, 0, 1) * (view.cols - cols);
    return { top: view.top + within((y - plot.y) / plot.height, 0, 1) * (view.rows - rows), left, rows, cols };
  }

  /** Close enough to an entry for the values to be printed. */
  closeTo({ row, col }: Position): View {
    const cell = 0.8 * LARGEST_CELL;
    const [rows, cols] = [this.plot.height / cell, this.plot.width / cell];
    return { top: row + 0.5 - rows / 2, left: col + 0.5 - cols / 2, rows, cols };
  }
}

/** A view on the way between two, with the size changing by a constant factor and one point staying in place. */
export function between(from: View, to: View, share: number): View {
  function axis(start: 'top' | 'left', length: 'rows' | 'cols'): [number, number] {
    const size = from[length] * (to[length] / from[length]) ** share;
    const growth = to[length] - from[length];
    const moved = Math.abs(growth) > 1e-6 ? (size - from[length]) / growth : share;
    return [from[start] + moved * (to[start] - from[start]), size];
  }
  const [[top, rows], [left, cols]] = [axis('top', 'rows'), axis('left', 'cols')];
  return { top, left, rows, cols };
}
