// The colour bar: upright beside a figure, flat under a thumbnail. A pointed end means that values go past it.

import { barNotes } from '../../src/protocol/drawing/looks';
import { spacedTicks } from '../../src/protocol/drawing/scale';
import type { Box } from './camera';
import { paintText, type Scene } from './scene';

const POINT = 6;
const SWATCH = 11;

function paintRamp({ context, colours, scale, theme }: Scene, bar: Box, upright: boolean): void {
  const [length, thickness] = upright ? [bar.height, bar.width] : [bar.width, bar.height];
  context.save();
  context.translate(bar.x, upright ? bar.y + length : bar.y);
  if (upright) context.rotate(-Math.PI / 2);
  const gradient = context.createLinearGradient(0, 0, length, 0);
  for (let stop = 0; stop <= 128; stop++) gradient.addColorStop(stop / 128, colours.css(stop / 128));
  const [low, high] = scale.overflows.map((overflows) => (overflows ? POINT : 0));
  context.beginPath();
  for (const [x, y] of [
    [0, 0],
    [length, 0],
    [length + high, 0.5],
    [length, 1],
    [0, 1],
    [-low, 0.5],
  ]) {
    context.lineTo(x, y * thickness);
  }
  context.closePath();
  Object.assign(context, { strokeStyle: theme.line, lineWidth: 2 }).stroke();
  Object.assign(context, { fillStyle: gradient }).fill();
  context.restore();
}

/** Single entries of a mask have two colours, so they get a key in place of a bar. */
function paintKey(scene: Scene, bar: Box, upright: boolean): void {
  const { context, colours, theme } = scene;
  for (const [index, name] of ['kept', 'pruned'].entries()) {
    const [x, y] = upright ? [bar.x, bar.y + 20 * index] : [bar.x + 54 * index, bar.y + 3];
    Object.assign(context, { fillStyle: colours.css(1 - index), strokeStyle: theme.muted, lineWidth: 1 });
    context.fillRect(x, y, SWATCH, SWATCH);
    context.strokeRect(x + 0.5, y + 0.5, SWATCH - 1, SWATCH - 1);
    paintText(scene, name, x + SWATCH + 6, y + 6, { align: 'left', colour: theme.text });
  }
}

function paintUprightLabels(scene: Scene, bar: Box): void {
  const { context, scale, subject, theme, camera } = scene;
  const right = bar.x + bar.width;
  context.fillStyle = theme.muted;
  const ticks = spacedTicks(scale.ticks, 16 / bar.height);
  for (const { position, label } of ticks) {
    const y = Math.round(bar.y + (1 - position) * (bar.height - 1));
    context.fillRect(right + 1, y, 3, 1);
    paintText(scene, label, right + 7, y + 1, { align: 'left' });
  }
  const { values, title } = subject.look;
  const middle = bar.y + bar.height / 2;
  const style = { upright: true, room: bar.height + 36 };
  context.font = `11px ${theme.font}`;
  const past = right + Math.min(62, 20 + Math.max(...ticks.map(({ label }) => context.measureText(label).width)));
  paintText(scene, title, past, middle, { ...style, colour: theme.text });
  paintText(scene, barNotes(subject.look, subject.scale, camera.level), past + 14, middle, { ...style, size: 10 });
  if (values !== 'marked') return;
  paintText(scene, 'kept', bar.x - 1, bar.y - 14, { align: 'left', colour: theme.text });
  paintText(scene, 'pruned', bar.x - 1, bar.y + bar.height + 16, { align: 'left', colour: theme.text });
}

function paintFlatLabels(scene: Scene, bar: Box): void {
  const { ticks } = scene.scale;
  // On a very short bar, zero gives way to the two ends.
  for (const { position, label } of spacedTicks(
    bar.width < 100 && ticks[0]?.position === 0.5 ? ticks.slice(1) : ticks,
    38 / bar.width,
  )) {
    const x = bar.x + position * bar.width;
    const margin = 3 * label.length - 6;
    paintText(scene, label, Math.min(bar.x + bar.width - margin, Math.max(bar.x + margin, x)), bar.y + 15, {
      size: 10,
    });
  }
}

export function paintBar(scene: Scene): void {
  const { layout, subject, camera } = scene;
  const upright = layout.axes !== undefined;
  if (subject.look.values === 'share' && camera.level.rowLevel + camera.level.colLevel === 0) {
    paintKey(scene, layout.bar, upright);
    return;
  }
  paintRamp(scene, layout.bar, upright);
  (upright ? paintUprightLabels : paintFlatLabels)(scene, layout.bar);
}
