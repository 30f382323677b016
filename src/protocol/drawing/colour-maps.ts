// Colour maps drawn through OKLCH with evenly rising lightness, so that equal steps in value look equal and
// the order survives colour blindness and greyscale print. Zero is always the end nearest the background.

export type MapName = 'diverging' | 'importance' | 'keptOrPruned' | 'heat' | 'mask';

/** Lightness, chroma, hue. */
type Stop = [number, number, number];
type Ramp = Record<'dark' | 'light', Stop[]>;

const MAP_SIZE = 511;

// biome-ignore format: a table
const RAMPS = {
  blue: {
    dark: [[0.2, 0.005, 270], [0.37, 0.09, 265], [0.54, 0.14, 252], [0.71, 0.13, 235], [0.88, 0.08, 215]],
    light: [[0.985, 0.002, 235], [0.83, 0.07, 235], [0.675, 0.12, 243], [0.52, 0.14, 254], [0.36, 0.13, 264]],
  },
  orange: {
    dark: [[0.2, 0.005, 20], [0.37, 0.09, 28], [0.54, 0.15, 38], [0.71, 0.15, 58], [0.88, 0.11, 85]],
    light: [[0.985, 0.002, 70], [0.83, 0.09, 60], [0.675, 0.15, 44], [0.52, 0.17, 30], [0.36, 0.13, 18]],
  },
  green: {
    dark: [[0.22, 0.06, 295], [0.39, 0.11, 272], [0.57, 0.095, 215], [0.75, 0.15, 158], [0.93, 0.17, 106]],
    light: [[0.98, 0.035, 108], [0.81, 0.1, 168], [0.64, 0.105, 218], [0.46, 0.14, 260], [0.28, 0.11, 280]],
  },
  heat: {
    dark: [[0.17, 0.025, 285], [0.37, 0.14, 308], [0.57, 0.18, 362], [0.77, 0.15, 410], [0.97, 0.08, 462]],
    light: [[0.99, 0.015, 460], [0.82, 0.12, 420], [0.64, 0.18, 378], [0.46, 0.17, 332], [0.27, 0.11, 292]],
  },
  mask: {
    dark: [[0.2, 0.02, 270], [0.4, 0.08, 252], [0.6, 0.1, 222], [0.8, 0.11, 190]],
    light: [[0.975, 0.008, 200], [0.79, 0.08, 205], [0.61, 0.105, 232], [0.43, 0.12, 258]],
  },
} satisfies Record<string, Ramp>;

const GREEN: Stop = [0.8, 0.25, 143];
const MAGENTA: Stop = [0.68, 0.29, 335];

/** A map with two arms meets at zero in the middle. `invalid`, for NaN and infinities, occurs nowhere in the map. */
const MAPS: Record<MapName, { negative?: Ramp; positive: Ramp; invalid: Stop }> = {
  diverging: { negative: RAMPS.blue, positive: RAMPS.orange, invalid: GREEN },
  importance: { positive: RAMPS.green, invalid: MAGENTA },
  keptOrPruned: { negative: RAMPS.orange, positive: RAMPS.blue, invalid: GREEN },
  heat: { positive: RAMPS.heat, invalid: GREEN },
  mask: { positive: RAMPS.mask, invalid: MAGENTA },
};

function along(stops: Stop[], position: number): Stop {
  const index = Math.min(stops.length - 2, Math.floor(position * (stops.length - 1)));
  const share = position * (stops.length - 1) - index;
  return stops[index].map((from, k) => from + share * (stops[index + 1][k] - from)) as Stop;
}

/** Red, green and blue from 0 to 255, by the matrices that define Oklab (Ottosson 2020). They may fall outside. */
function toSrgb([lightness, chroma, hue]: Stop): number[] {
  const [a, b] = [Math.cos, Math.sin].map((part) => chroma * part((hue * Math.PI) / 180));
  const long = (lightness + 0.3963377774 * a + 0.2158037573 * b) ** 3;
  const medium = (lightness - 0.1055613458 * a - 0.0638541728 * b) ** 3;
  const short = (lightness - 0.0894841775 * a - 1.291485548 * b) ** 3;
  return [
    4.0767416621 * long - 3.3077115913 * medium + 0.2309699292 * short,
    -1.2684380046 * long + 2.6097574011 * medium - 0.3413193965 * short,
    -0.0041960863 * long - 0.7034186147 * medium + 1.707614701 * short,
  ].map((linear) => 255 * (linear <= 0.0031308 ? 12.92 * linear : 1.055 * linear ** (1 / 2.4) - 0.055));
}

export class ColourMap {
  /** RGBA pixels: MAP_SIZE along the map, then the colour of invalid values. */
  readonly pixels: Uint32Array;
  private readonly bytes = new Uint8ClampedArray(4 * (MAP_SIZE + 1));

  constructor(name: MapName, dark: boolean) {
    const { negative, positive, invalid } = MAPS[name];
    for (let k = 0; k <= MAP_SIZE; k++) {
      const position = negative ? (2 * k) / (MAP_SIZE - 1) - 1 : k / (MAP_SIZE - 1);
      const stops = (position < 0 && negative ? negative : positive)[dark ? 'dark' : 'light'];
      this.bytes.set([...toSrgb(k === MAP_SIZE ? invalid : along(stops, Math.abs(position))), 255], 4 * k);
    }
    this.pixels = new Uint32Array(this.bytes.buffer);
  }

  /** `position` is from 0 to 1, or NaN. */
  static index(position: number): number {
    return Number.isNaN(position) ? MAP_SIZE : Math.round(position * (MAP_SIZE - 1));
  }

  rgb(position: number): number[] {
    const start = 4 * ColourMap.index(position);
    return [...this.bytes.subarray(start, start + 3)];
  }

  css(position: number): string {
    return `rgb(${this.rgb(position).join(', ')})`;
  }

  /** Black or white, whichever reads better on that colour. */
  ink(position: number): string {
    const [red, green, blue] = this.rgb(position);
    return 0.299 * red + 0.587 * green + 0.114 * blue > 140 ? 'black' : 'white';
  }
}

const built = new Map<string, ColourMap>();

export function colourMapFor(name: MapName, dark: boolean): ColourMap {
  const key = `${name} ${dark}`;
  const map = built.get(key) ?? new ColourMap(name, dark);
  built.set(key, map);
  return map;
}

/** The part of the colour map that is used; its ends would vanish in a dark or a light background. */
const PALEST = 0.2;
const STRONGEST = 0.92;

/** The colour of a figure per layer, at a position from 0 to 1. */
export function figureColour(position: number, dark: boolean): string {
  return colourMapFor('heat', dark).css(PALEST + (STRONGEST - PALEST) * position);
}

/** By the square root: errors are squares, and a few large ones would leave the rest one colour. */
export function rootPosition(value: number, [low, high]: readonly [number, number]): number {
  const [from, to, root] = [low, high, Math.max(low, value)].map(Math.sqrt);
  return to > from ? (root - from) / (to - from) : 0.5;
}
