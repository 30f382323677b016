// Saves a part of the page as a PNG file.
import { Chart } from 'chart.js';
import { toCanvas } from 'html-to-image';
import { post } from './host';
import { theme } from './theme';
import { iconButton } from './toolkit';

const SAVE_ICON = 'M8 2v8M4.8 7L8 10.2L11.2 7M2.5 11v2.5h11V11';
const MARGIN = 12;
const CAPTION = 22;
const PRINT_DENSITY = 3;
/** Controls and hints are no part of a figure. */
const LEFT_OUT = 'vscode-button, vscode-progress-ring, .readout, .hint, .tabs, [hidden]';

async function canvasOf(figure: HTMLElement, density: number): Promise<HTMLCanvasElement> {
  const charts = [...figure.querySelectorAll('canvas')].flatMap((canvas) => Chart.getChart(canvas) ?? []);
  const prepare = (saving: boolean): void => {
    figure.classList.toggle('unfolded', saving);
    for (const chart of charts) {
      chart.options.devicePixelRatio = saving ? density : devicePixelRatio;
      chart.resize();
    }
  };
  prepare(true);
  return toCanvas(figure, {
    pixelRatio: density,
    skipFonts: true,
    style: { margin: '0', borderColor: 'transparent' },
    filter: (node) => !(node instanceof Element && node.matches(LEFT_OUT)),
  }).finally(() => prepare(false));
}

/** A figure that does not say what it shows has that in `data-caption`. */
async function pngOf(figure: HTMLElement): Promise<Uint8Array> {
  const { background, text, font } = theme();
  const { caption = '' } = figure.dataset;
  // A heatmap has a cell for each pixel or two of the screen, and would only blur.
  const density = figure.matches('.heatmap, :has(.heatmap)') ? devicePixelRatio : PRINT_DENSITY;
  const drawn = await canvasOf(figure, density);
  const [margin, top] = [MARGIN, MARGIN + (caption ? CAPTION : 0)].map((length) => Math.round(length * density));
  const page = new OffscreenCanvas(drawn.width + 2 * margin, top + drawn.height + margin);
  const context = page.getContext('2d') as OffscreenCanvasRenderingContext2D;
  Object.assign(context, { fillStyle: background }).fillRect(0, 0, page.width, page.height);
  Object.assign(context, { fillStyle: text, font: `${12 * density}px ${font}`, textBaseline: 'top' });
  context.fillText(caption, margin, margin, drawn.width);
  context.drawImage(drawn, margin, top);
  return new Uint8Array(await (await page.convertToBlob()).arrayBuffer());
}

/** `what` names the figure in the button's label. The file's name also has the layer and field that it shows. */
export function saveButton(what: string, figure: () => HTMLElement): HTMLElement {
  const testid = `save-${what.replaceAll(' ', '-')}`;
  const button = iconButton(SAVE_ICON, `Save the ${what} as a PNG`, testid, async () => {
    const { tensor, field = what } = figure().closest<HTMLElement>('[data-tensor]')?.dataset ?? {};
    post({ type: 'saveImage', name: [tensor, field].filter(Boolean).join('-'), png: await pngOf(figure()) });
  });
  button.classList.add('save');
  return button;
}
