// The controls of the view that is open.

import type { ScaleKind } from '../../src/protocol/drawing/scale';
import type { LayerState } from '../../src/protocol/reports';
import type { Child } from '../common/dom';
import { capitalized } from '../common/format';
import { saveButton } from '../common/save-image';
import { checkbox, dropdown, iconButton } from '../common/toolkit';
import { type Camera, type View, wholeOf } from '../heatmap/camera';
import { ZOOM_STEP } from '../heatmap/gestures';
import type { Heatmap } from '../heatmap/heatmap';
import { SCORE_NAMES } from '../heatmap/subjects';
import { choices, type ViewName } from './views';

const SCALE_NAMES: Record<ScaleKind, string> = { linear: 'Linear', log: 'Log', percentile: 'Percentile' };

const LENS = 'M11 6.5a4.5 4.5 0 1 1-9 0a4.5 4.5 0 0 1 9 0M9.8 9.8L14 14M4.5 6.5h4';
const ICONS = {
  zoomOut: LENS,
  zoomIn: `${LENS}M6.5 4.5v4`,
  fit: 'M2.5 6V2.5H6M10 2.5h3.5V6M13.5 10v3.5H10M6 13.5H2.5V10',
  target: 'M12.5 8a4.5 4.5 0 1 1-9 0a4.5 4.5 0 0 1 9 0M8 1v4M8 11v4M1 8h4M11 8h4',
  copy: 'M5.5 5.5h8v8h-8zM3.5 10.5h-1v-8h8v1',
};

export function scaleChoice(view: ViewName): 'sizeScale' | 'signedScale' {
  return view === 'importance' || view === 'error' ? 'sizeScale' : 'signedScale';
}

export function viewOptions(
  view: ViewName,
  layer: LayerState | undefined,
  sides: readonly string[],
  changed: () => void,
): Child[] {
  const setter =
    <Key extends keyof typeof choices>(key: Key) =>
    (value: (typeof choices)[Key]): void => {
      choices[key] = value;
      changed();
    };
  const scale = scaleChoice(view);
  const weights = { compressed: capitalized(sides[1]), dense: capitalized(sides[0]) };
  return [
    view === 'weights' &&
      layer &&
      dropdown({ 'aria-label': 'Weights shown', testid: 'weights' }, weights, choices.weights, setter('weights')),
    view === 'importance' &&
      layer?.parts.includes('mask') &&
      checkbox('Mask on top', 'mask-on-top', choices.marked, setter('marked')),
    view === 'importance' &&
      dropdown({ 'aria-label': 'Importance score', testid: 'score' }, SCORE_NAMES, choices.score, setter('score')),
    view !== 'mask' &&
      dropdown({ 'aria-label': 'Colour scale', testid: 'scale' }, SCALE_NAMES, choices[scale], setter(scale)),
  ];
}

export function zoomButtons(view: ViewName, heatmap: Heatmap): Child[] {
  const glide = (to: (camera: Camera) => View) => (): void => {
    const camera = heatmap.camera();
    if (camera) heatmap.move(to(camera), true);
  };
  const peak = view === 'error' || view === 'change' ? 'worst' : 'largest';
  return [
    iconButton(
      ICONS.zoomOut,
      'Zoom out (−)',
      'zoom-out',
      glide((camera) => camera.zoomed(1 / ZOOM_STEP)),
    ),
    iconButton(
      ICONS.zoomIn,
      'Zoom in (+)',
      'zoom-in',
      glide((camera) => camera.zoomed(ZOOM_STEP)),
    ),
    iconButton(
      ICONS.fit,
      'Show the whole matrix (0)',
      'zoom-fit',
      glide((camera) => wholeOf(camera.shape)),
    ),
    view !== 'mask' &&
      iconButton(ICONS.target, `Go to the ${peak}, then the next (W)`, 'go-to-worst', () => heatmap.goToPeak()),
    iconButton(ICONS.copy, 'Copy as an image', 'copy-image', () => heatmap.copy()),
    saveButton('heatmap', () => heatmap.element),
  ];
}
