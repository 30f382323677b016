// What the report's figures share: their frame, text, colour bars, and the way from SVG to PNG.
import { readFileSync } from 'node:fs';
import { initWasm, Resvg } from '@resvg/resvg-wasm';
import { installedFile } from '../../base/installation';
import { range } from '../../base/range';
import { type Attributes, type Content, type Markup, tag } from './markup';

/** Pixels of a PNG for each unit of a figure. */
const PNG_DENSITY = 2;
const RAMP_STEPS = 64;
/** About the width of a character at the usual size. */
export const CHARACTER = 6.6;

/** Lines and text take the colour of the page; maps and images are drawn for a light or for a dark one. */
export interface Figure {
  readonly width: number;
  readonly height: number;
  readonly label: string;
  draw(dark: boolean): Content[];
}

export interface Box {
  x: number;
  y: number;
  width: number;
  height: number;
}

export const MUTED = { 'fill-opacity': 0.72 };

/** `y` is the middle of the line. */
export function text(content: string, x: number, y: number, anchor = 'middle', more: Attributes = {}): Markup {
  return tag('text', { x, y: y + 4, 'text-anchor': anchor, ...more }, content);
}

export function uprightText(content: string, x: number, y: number, more: Attributes = {}): Markup {
  return text(content, x, y, 'middle', { transform: `rotate(-90 ${x} ${y})`, ...more });
}

export function frame(box: Box): Markup {
  return tag('rect', { ...box, fill: 'none', stroke: 'currentColor', 'stroke-opacity': 0.35 });
}

/** A colour bar that rises along the longer side of the box. */
export function ramp(box: Box, colourAt: (position: number) => string): Markup {
  const upright = box.height > box.width;
  const steps = range(RAMP_STEPS).map((step) => {
    // Each step is drawn over all that follow it, which leaves no seams.
    const rest = 1 - step / RAMP_STEPS;
    const part = upright
      ? { height: rest * box.height }
      : { x: box.x + (1 - rest) * box.width, width: rest * box.width };
    return tag('rect', { ...box, ...part, fill: colourAt(step / (RAMP_STEPS - 1)) });
  });
  return tag('g', {}, ...steps, frame(box));
}

export function svgOf({ width, height, label, draw }: Figure, dark: boolean, more: Attributes = {}): Markup {
  const attributes = { viewBox: `0 0 ${width} ${height}`, role: 'img', 'aria-label': label };
  return tag('svg', { ...attributes, fill: 'currentColor', 'font-size': 11, ...more }, ...draw(dark));
}

let renderer: Promise<void> | undefined;

/** On white, under a title and a line of detail. */
export async function pngOf(figure: Figure, title: string, detail: string): Promise<Uint8Array> {
  renderer ??= initWasm(readFileSync(installedFile('dist', 'report', 'resvg.wasm')));
  await renderer;
  const [margin, heading] = [14, 44];
  const page = tag(
    'svg',
    {
      xmlns: 'http://www.w3.org/2000/svg',
      width: figure.width + 2 * margin,
      height: figure.height + heading + 2 * margin,
      color: '#1f2328',
      fill: 'currentColor',
    },
    text(title, margin, margin + 8, 'start', { 'font-size': 14 }),
    text(detail, margin, margin + 28, 'start', { 'font-size': 11, ...MUTED }),
    svgOf(figure, false, { x: margin, y: margin + heading, width: figure.width, height: figure.height }),
  );
  const drawing = new Resvg(page.source, {
    background: 'white',
    fitTo: { mode: 'zoom', value: PNG_DENSITY },
    font: { fontBuffers: [readFileSync(installedFile('dist', 'report', 'DejaVuSans.ttf'))] },
  });
  const image = drawing.render();
  const png = image.asPng();
  image.free();
  drawing.free();
  return png;
}
