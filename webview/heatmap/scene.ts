// What a heatmap is asked to show, and all that its painters need.

import type { ColourMap } from '../../src/protocol/drawing/colour-maps';
import type { Look } from '../../src/protocol/drawing/looks';
import type { Scale, ScaleKind } from '../../src/protocol/drawing/scale';
import type { FieldRef, LayerRef, Position, Survey } from '../../src/protocol/views';
import type { Theme } from '../common/theme';
import type { Camera } from './camera';
import type { Layout } from './layout';

/** Lines every so many rows or columns. Strong ones part heads; faint ones part groups. */
export interface Guide {
  axis: 'rows' | 'cols';
  every: number;
  strong: boolean;
}

export interface Subject {
  edition: number;
  source: FieldRef;
  look: Look;
  scale: ScaleKind;
  guides: Guide[];
  /** The lines of the hover readout. */
  readout: { label: string; source: FieldRef }[];
  /** Whose input norms are drawn under the columns. */
  inputs?: LayerRef;
}

export interface Scene {
  context: CanvasRenderingContext2D;
  theme: Theme;
  layout: Layout;
  camera: Camera;
  subject: Subject;
  survey: Survey;
  inputNorms?: Float32Array;
  scale: Scale;
  colours: ColourMap;
  /** The entry that is ringed. */
  peak?: Position;
}

export interface TextStyle {
  align?: CanvasTextAlign;
  baseline?: CanvasTextBaseline;
  colour?: string;
  size?: number;
  /** Reads upwards. */
  upright?: boolean;
  /** The text is cut short with an ellipsis to fit. */
  room?: number;
}

export function paintText({ context, theme }: Scene, text: string, x: number, y: number, style: TextStyle = {}): void {
  const { align = 'center', baseline = 'middle', colour = theme.muted, size = 11, upright, room = Infinity } = style;
  context.save();
  Object.assign(context, {
    textAlign: align,
    textBaseline: baseline,
    fillStyle: colour,
    font: `${size}px ${theme.font}`,
  });
  let shown = text;
  for (let end = text.length - 1; end > 0 && context.measureText(shown).width > room; end--) {
    shown = `${text.slice(0, end)}…`;
  }
  context.translate(Math.round(x), Math.round(y));
  if (upright) context.rotate(-Math.PI / 2);
  context.fillText(shown, 0, 0);
  context.restore();
}

/** The nearest edge between two pixels of the screen. */
export function snap(coordinate: number): number {
  return Math.round(coordinate * devicePixelRatio) / devicePixelRatio;
}
