// Where the parts of a heatmap go. A cramped one drops its marginals; a thumbnail has only its colour bar.
import { formatInteger } from '../common/format';
import { type Box, LARGEST_CELL, type Shape } from './camera';

export interface Layout {
  plot: Box;
  bar: Box;
  /** Where the axes' labels start; absent in a thumbnail. */
  axes?: { bottom: number };
  colMarginal?: Box;
  rowMarginal?: Box;
  inputNorms?: Box;
}

const STRIP = 30;
const CAPTION = 17;
const GAP = 5;
const BAR = 10;
const BAR_LABELS = 84;
const AXIS = 38;
const DIGIT = 6.5;

function plotIn(room: Box, { rows, cols }: Shape): Box {
  const capped = (length: number, count: number): number =>
    Math.max(1, Math.floor(Math.min(length, count * LARGEST_CELL)));
  return { ...room, width: capped(room.width, cols), height: capped(room.height, rows) };
}

export function thumbnailLayout(width: number, height: number, shape: Shape): Layout {
  const plot = plotIn({ x: 1, y: 1, width: width - 2, height: height - 28 }, shape);
  return { plot, bar: { x: 7, y: plot.y + plot.height + 6, width: width - 14, height: 5 } };
}

export function figureLayout(width: number, height: number, shape: Shape, hasInputs: boolean): Layout {
  const [wide, tall] = [width >= 480 && shape.rows > 1, height >= 280];
  const strip = CAPTION + STRIP + GAP;
  const x = Math.round(30 + DIGIT * formatInteger(shape.rows).length);
  const y = tall ? strip : 12;
  const below = tall && hasInputs ? strip : 0;
  const beside = wide ? GAP + STRIP + CAPTION : 0;
  const plot = plotIn(
    { x, y, width: width - x - beside - 14 - BAR - BAR_LABELS, height: height - y - below - AXIS },
    shape,
  );
  const [right, bottom] = [x + plot.width, y + plot.height];
  const across = { x, width: plot.width, height: STRIP };
  return {
    plot,
    bar: {
      x: right + beside + 14,
      y: y + 6,
      width: BAR,
      height: Math.max(plot.height, Math.min(240, height - y - 12)) - 12,
    },
    axes: { bottom: bottom + below },
    colMarginal: tall ? { ...across, y: CAPTION } : undefined,
    rowMarginal: wide ? { x: right + GAP, y, width: STRIP, height: plot.height } : undefined,
    inputNorms: below ? { ...across, y: bottom + strip - STRIP } : undefined,
  };
}
