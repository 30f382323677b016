// Pointer, wheel and keys of a heatmap.
import { type Camera, type View, wholeOf } from './camera';

export const ZOOM_STEP = 2;
export const KEY_HELP =
  'Arrows pan, + and − zoom, 0 shows all, W goes to the largest value, Enter reads the middle entry.';

export interface Steerable {
  camera(): Camera | undefined;
  move(view: View, glide?: boolean): void;
  goToPeak(): void;
  /** Shows the readout for a pixel of the canvas, or hides it. */
  point(at?: { x: number; y: number }): void;
}

const ARROWS = new Map([
  ['ArrowLeft', [-1, 0]],
  ['ArrowRight', [1, 0]],
  ['ArrowUp', [0, -1]],
  ['ArrowDown', [0, 1]],
]);

function press(target: Steerable, camera: Camera, { key, shiftKey }: KeyboardEvent): boolean {
  const { plot, cellWidth, cellHeight } = camera;
  const arrow = ARROWS.get(key);
  if (arrow) {
    const [across, down] = shiftKey ? [cellWidth, cellHeight] : [plot.width / 5, plot.height / 5];
    target.move(camera.panned(arrow[0] * across, arrow[1] * down));
  } else if (key === '+' || key === '=') target.move(camera.zoomed(ZOOM_STEP), true);
  else if (key === '-') target.move(camera.zoomed(1 / ZOOM_STEP), true);
  else if (key === '0') target.move(wholeOf(camera.shape), true);
  else if (key.toLowerCase() === 'w') target.goToPeak();
  else if (key === 'Enter') target.point({ x: plot.x + plot.width / 2, y: plot.y + plot.height / 2 });
  else if (key === 'Escape') target.point();
  else return false;
  return true;
}

/** With `wheelScrolls`, the wheel is left to the page unless Ctrl or Cmd is held or the canvas has the focus. */
export function steer(canvas: HTMLCanvasElement, target: Steerable, wheelScrolls: boolean): void {
  let dragged: { x: number; y: number } | undefined;

  function on<Name extends keyof HTMLElementEventMap>(
    name: Name,
    listen: (event: HTMLElementEventMap[Name], camera: Camera) => void,
  ): void {
    const withCamera = (event: HTMLElementEventMap[Name]): void => {
      const camera = target.camera();
      if (camera) listen(event, camera);
    };
    canvas.addEventListener(name, withCamera, { passive: false });
  }

  on('wheel', (event, camera) => {
    const pinched = event.ctrlKey || event.metaKey;
    if (!camera.entryAt(event.offsetX, event.offsetY)) return;
    if (wheelScrolls && !pinched && document.activeElement !== canvas) return;
    event.preventDefault();
    if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) target.move(camera.panned(event.deltaX, 0));
    else {
      const doublings = Math.max(-0.7, Math.min(0.7, -event.deltaY / (pinched ? 60 : 240)));
      target.move(camera.zoomed(2 ** doublings, event.offsetX, event.offsetY));
    }
  });
  on('pointerdown', (event) => {
    target.point();
    if (event.button !== 0) return;
    dragged = { x: event.clientX, y: event.clientY };
    canvas.setPointerCapture(event.pointerId);
  });
  on('pointermove', (event, camera) => {
    if (!dragged) return target.point({ x: event.offsetX, y: event.offsetY });
    target.move(camera.panned(dragged.x - event.clientX, dragged.y - event.clientY));
    dragged = { x: event.clientX, y: event.clientY };
  });
  canvas.addEventListener('lostpointercapture', () => {
    dragged = undefined;
  });
  on('pointerleave', () => target.point());
  on('blur', () => target.point());
  on('dblclick', (event, camera) => target.move(camera.zoomed(ZOOM_STEP ** 2, event.offsetX, event.offsetY), true));
  on('keydown', (event, camera) => {
    if (!event.ctrlKey && !event.metaKey && !event.altKey && press(target, camera, event)) event.preventDefault();
  });
}
