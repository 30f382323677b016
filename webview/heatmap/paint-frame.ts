// What surrounds the plot: its border, axes and marginals.

import { roundNumbers } from '../../src/protocol/drawing/scale';
import { formatInteger, formatValue } from '../common/format';
import type { Box } from './camera';
import { paintText, type Scene, snap } from './scene';

const TICK = 4;

/** Whole indices in view, on multiples of `unit` where at least two of those are in view. */
function indexTicks(start: number, length: number, count: number, unit = 1): number[] {
  const step = length >= 2 * unit ? unit : 1;
  const [low, high] = [start - 0.5, start + length - 0.5].map((index) => index / step);
  return roundNumbers(Math.max(0, low), high, count, 1).map((index) => Math.abs(index) * step);
}

function paintAxes(scene: Scene, bottom: number): void {
  const { context, camera, theme, subject } = scene;
  const { plot, view, shape } = camera;
  const [rowHeads, colHeads] = ['rows', 'cols'].map(
    (axis) => subject.guides.find((guide) => guide.strong && guide.axis === axis)?.every,
  );
  context.fillStyle = theme.muted;
  for (const col of indexTicks(view.left, view.cols, plot.width / 64, colHeads)) {
    context.fillRect(snap(camera.x(col + 0.5) - 0.5), bottom + 1, 1, TICK);
    paintText(scene, formatInteger(col), camera.x(col + 0.5), bottom + 13);
  }
  for (const row of indexTicks(view.top, view.rows, plot.height / 36, rowHeads)) {
    context.fillRect(plot.x - 1 - TICK, snap(camera.y(row + 0.5) - 0.5), TICK, 1);
    paintText(scene, formatInteger(row), plot.x - 8, camera.y(row + 0.5), { align: 'right' });
  }
  const heads = (size?: number): string => (size ? `, in heads of ${size}` : '');
  const title = { colour: theme.text };
  const across = shape.rows > 1 ? `input (column)${heads(colHeads)}` : 'index';
  paintText(scene, across, plot.x + plot.width / 2, bottom + 29, title);
  if (shape.rows === 1) return;
  paintText(scene, `output (row)${heads(rowHeads)}`, 8, plot.y + plot.height / 2, {
    ...title,
    upright: true,
    room: plot.height + 40,
  });
}

/** Where several values share a pixel, their mean is solid and their largest is pale, so that no spike is lost. */
function paintProfile(
  scene: Scene,
  box: Box,
  values: Float32Array,
  heightOf: (value: number) => number,
  colour: string,
): void {
  const { context, camera, layout, theme } = scene;
  const down = box === layout.rowMarginal;
  const [start, count] = down ? [camera.view.top, camera.view.rows] : [camera.view.left, camera.view.cols];
  const [length, depth] = down ? [box.height, box.width] : [box.width, box.height];
  const bar = (pixel: number, size: number, span = 1): void =>
    down
      ? context.fillRect(box.x, box.y + pixel, size, span)
      : context.fillRect(box.x + pixel, box.y + depth - size, span, size);
  Object.assign(context, { fillStyle: theme.muted, globalAlpha: 0.07 });
  bar(0, depth, length);
  context.fillStyle = colour;
  for (let pixel = 0; pixel < length; pixel++) {
    const first = Math.floor(start + (pixel * count) / length);
    const share = values.subarray(first, Math.max(first + 1, Math.floor(start + ((pixel + 1) * count) / length)));
    context.globalAlpha = 0.45;
    bar(pixel, depth * heightOf(share.reduce((most, value) => Math.max(most, value), 0)));
    context.globalAlpha = 0.25;
    bar(pixel, depth * heightOf(share.reduce((sum, value) => sum + value, 0) / share.length));
  }
  context.globalAlpha = 1;
}

function paintCaption(scene: Scene, box: Box, name: string, range: string): void {
  const style = { size: 10, room: Math.max(box.width, box.height) };
  const text = `${name}, ${range}`;
  if (box === scene.layout.rowMarginal) {
    paintText(scene, text, box.x + box.width + 9, box.y + box.height / 2, { ...style, upright: true });
  } else paintText(scene, text, box.x, box.y - 7, { ...style, align: 'left' });
}

const largestOf = (values: Float32Array): number =>
  values.reduce((most, value) => (Number.isFinite(value) ? Math.max(most, value) : most), 0);

function paintOnLogScale(scene: Scene, box: Box, values: Float32Array, name: string, colour: string): void {
  const largest = largestOf(values);
  const least = values.reduce((low, value) => (value > 0 ? Math.min(low, value) : low), largest);
  const floor = Math.max(least / 1.5, largest * 1e-6);
  const heightOf = (value: number): number => (value > floor ? Math.log(value / floor) / Math.log(largest / floor) : 0);
  paintProfile(scene, box, values, heightOf, colour);
  paintCaption(scene, box, name, `${formatValue(least, 2)} to ${formatValue(largest, 2)}, log`);
}

function paintMarginal(scene: Scene, box: Box, values: Float32Array, unit: string): void {
  const { subject, survey, theme } = scene;
  const isMask = subject.look.values === 'share';
  const name = `${isMask ? 'kept' : survey.marginal === 'rms' ? 'RMS' : 'mean'} per ${unit}`;
  if (subject.scale === 'log' && !isMask) {
    paintOnLogScale(scene, box, values, name, theme.muted);
    return;
  }
  const top = isMask ? 1 : largestOf(values);
  paintProfile(scene, box, values, (value) => value / (top || 1), theme.muted);
  paintCaption(scene, box, name, `0 to ${isMask ? '100%' : formatValue(top, 2)}`);
}

/** Says what the ring in the plot marks. */
function paintPeakKey(scene: Scene, { x, y, width }: Box): void {
  const { survey, peak } = scene;
  if (!peak || width < 440) return;
  const rank = survey.peaks.indexOf(peak);
  const value = survey.peakValues[rank];
  const text = formatValue(scene.subject.look.values === 'marked' ? Math.abs(value) : value);
  const name = rank === 0 ? 'largest' : `peak ${rank + 1}`;
  paintText(scene, `○ ${name}: ${text} at [${peak.row}, ${peak.col}]`, x + width, y - 7, { align: 'right', size: 10 });
}

export function paintFrame(scene: Scene): void {
  const { context, layout, survey, inputNorms, theme } = scene;
  const { plot, axes } = layout;
  Object.assign(context, { strokeStyle: theme.line, lineWidth: 1 });
  context.strokeRect(plot.x - 0.5, plot.y - 0.5, plot.width + 1, plot.height + 1);
  if (axes) paintAxes(scene, axes.bottom);
  if (layout.colMarginal) paintMarginal(scene, layout.colMarginal, survey.colMarginal, 'column');
  if (layout.colMarginal) paintPeakKey(scene, layout.colMarginal);
  if (layout.rowMarginal) paintMarginal(scene, layout.rowMarginal, survey.rowMarginal, 'row');
  if (layout.inputNorms && inputNorms)
    paintOnLogScale(scene, layout.inputNorms, inputNorms, 'input norm ‖x‖', theme.accent);
}
