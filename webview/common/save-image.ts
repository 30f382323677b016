// Saves a part of the page as a PNG file.
import { toCanvas } from 'html-to-image';
import { post } from './host';
import { theme } from './theme';
import { iconButton } from './toolkit';

const SAVE_ICON = 'M8 2v8M4.8 7L8 10.2L11.2 7M2.5 11v2.5h11V11';
const MARGIN = 12;
/** Controls and hints are no part of a figure. */
const LEFT_OUT = 'vscode-button, vscode-progress-ring, .readout, .hint, .tabs, [hidden]';

async function pngOf(figure: HTMLElement): Promise<Uint8Array> {
  const { background } = theme();
  // A canvas would only blur at more than its own resolution.
  const pixelRatio = figure.querySelector('canvas') ? devicePixelRatio : Math.max(2, devicePixelRatio);
  figure.classList.add('unfolded');
  const drawn = await toCanvas(figure, {
    pixelRatio,
    skipFonts: true,
    style: { margin: '0' },
    filter: (node) => !(node instanceof Element && node.matches(LEFT_OUT)),
  }).finally(() => figure.classList.remove('unfolded'));
  const margin = Math.round(MARGIN * pixelRatio);
  const page = new OffscreenCanvas(drawn.width + 2 * margin, drawn.height + 2 * margin);
  const context = page.getContext('2d') as OffscreenCanvasRenderingContext2D;
  Object.assign(context, { fillStyle: background }).fillRect(0, 0, page.width, page.height);
  context.drawImage(drawn, margin, margin);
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
