// One heatmap of a webview, read from its canvas.
import type { Locator } from 'playwright-core';

const READABLE_CELL = 6;

/** Waits until the element has all of these attributes. */
export function withAttributes(element: Locator, attributes: Record<string, string>): Promise<void> {
  const selector = Object.entries(attributes).map(([name, value]) => `[${name}=${JSON.stringify(value)}]`);
  return element.locator(`:scope${selector.join('')}`).waitFor({ state: 'attached' });
}

/** The unrounded figures of a layer, or undefined if it is dense. */
export async function layerFigures(scope: Locator) {
  if ((await scope.getByTestId('layer-method').count()) === 0) return undefined;
  const value = async (name) => Number(await scope.getByTestId(`figure-${name}`).getAttribute('data-value'));
  return {
    method: await scope.getByTestId('layer-method').innerText(),
    error: await value('error'),
    sparsity: await value('sparsity'),
    bitsPerWeight: await value('bits'),
  };
}

export class HeatmapPage {
  readonly canvas: Locator;

  constructor(readonly element: Locator) {
    this.canvas = element.locator('canvas');
  }

  /** Waits until every tile in view is on the canvas, and returns the geometry. */
  async drawn() {
    await withAttributes(this.element, { 'data-state': 'drawn' });
    return JSON.parse(await this.element.getAttribute('data-geometry'));
  }

  /** Moves the view as the other webview's linked zoom does. */
  async showRegion(view: { top: number; left: number; rows: number; cols: number }) {
    await this.element.evaluate((element, view) => {
      const viewport = { tensor: element.dataset.tensor, ...view };
      window.dispatchEvent(new MessageEvent('message', { data: { type: 'viewport', viewport } }));
    }, view);
    return this.drawn();
  }

  /** Where the middle of an entry is on the canvas. */
  static pointOf({ plot, view }, row: number, col: number) {
    return {
      x: plot.x + ((col + 0.5 - view.left) * plot.width) / view.cols,
      y: plot.y + ((row + 0.5 - view.top) * plot.height) / view.rows,
    };
  }

  /** The [red, green, blue] at each point of the canvas. */
  coloursAt(points: { x: number; y: number }[]): Promise<number[][]> {
    // As JSON, since Playwright is slow to carry many small objects.
    const read = (canvas, json) => {
      const { data, width } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
      const start = ({ x, y }) => 4 * (Math.floor(y * devicePixelRatio) * width + Math.floor(x * devicePixelRatio));
      return JSON.stringify(JSON.parse(json).map((point) => [...data.subarray(start(point), start(point) + 3)]));
    };
    return this.canvas.evaluate(read, JSON.stringify(points)).then(JSON.parse);
  }

  /** Pans over the whole matrix, close enough to tell cells apart, and returns each one's colour, row by row. */
  async cellColours(): Promise<number[][]> {
    const { shape, plot } = await this.drawn();
    const size = { rows: Math.floor(plot.height / READABLE_CELL), cols: Math.floor(plot.width / READABLE_CELL) };
    const colours = [];
    for (let top = 0; top < shape.rows; top += size.rows) {
      for (let left = 0; left < shape.cols; left += size.cols) {
        const geometry = await this.showRegion({ top, left, ...size });
        const entries = [];
        for (let row = top; row < Math.min(shape.rows, top + size.rows); row++) {
          for (let col = left; col < Math.min(shape.cols, left + size.cols); col++) entries.push([row, col]);
        }
        const read = await this.coloursAt(entries.map(([row, col]) => HeatmapPage.pointOf(geometry, row, col)));
        for (const [k, [row, col]] of entries.entries()) colours[row * shape.cols + col] = read[k];
      }
    }
    await this.showRegion({ top: 0, left: 0, ...shape });
    return colours;
  }

  /** Points at an entry in view, and returns the readout's values by field. */
  async hover(row: number, col: number): Promise<Record<string, number>> {
    await this.canvas.hover({ position: HeatmapPage.pointOf(await this.drawn(), row, col) });
    return this.readout(row, col);
  }

  async readout(row: number, col: number): Promise<Record<string, number>> {
    const readout = this.element.getByTestId('readout');
    await withAttributes(readout, { 'data-row': String(row), 'data-col': String(col) });
    await readout.waitFor();
    const lines = await readout
      .locator('dd')
      .evaluateAll((values) => values.map(({ dataset }) => [dataset.testid.replace('readout-', ''), dataset.value]));
    return Object.fromEntries(lines.map(([field, value]) => [field, Number(value)]));
  }
}
