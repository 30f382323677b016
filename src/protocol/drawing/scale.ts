// From a value to its position on the colour bar.
import { formatValue } from '../format';
import type { Look } from './looks';

export type ScaleKind = 'linear' | 'log' | 'percentile';

export interface Tick {
  position: number;
  label: string;
}

export interface Scale {
  /** From 0 to 1; NaN for a value that is not finite, and BLANK where there is no value. */
  position(value: number): number;
  ticks: Tick[];
  /** Whether there are values past the low and the high end. */
  overflows: [boolean, boolean];
}

export const BLANK = -1;

/** A linear scale ends here, since one outlier would otherwise leave all else the colour of zero. */
const LINEAR_TOP = 0.998;
/** The extremes of large blocks are much alike, so the scale goes on to this many times their median. */
const HEADROOM = 2.5;
const LOG_BOTTOM = 0.02;
const MOST_DECADES = 8;

const clamp = (position: number): number => Math.min(1, Math.max(0, position));

/** Round numbers from `low` to `high`, at most about `count` + 1 of them. */
export function roundNumbers(low: number, high: number, count: number, least = 0): number[] {
  const rough = Math.max(least, (high - low) / Math.max(1, count));
  if (!(rough > 0)) return [low];
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * ([1, 2, 5].find((factor) => factor * decade >= rough) ?? 10);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.max(0, Math.floor(high / step + 1e-9) - first + 1) }, (_, k) => (first + k) * step);
}

/** A scale for magnitudes. */
interface Arm {
  position(size: number): number;
  marks: number[];
  overflows: boolean;
}

const at = (quantiles: Float32Array, share: number): number => quantiles[Math.round(share * (quantiles.length - 1))];

function linearArm(quantiles: Float32Array, count: number): Arm {
  const top = Math.min(at(quantiles, 1), Math.max(at(quantiles, LINEAR_TOP), HEADROOM * at(quantiles, 0.5))) || 1;
  return { position: (size) => size / top, marks: roundNumbers(0, top, count), overflows: at(quantiles, 1) > top };
}

function logArm(quantiles: Float32Array, count: number): Arm {
  const top = Math.log10(at(quantiles, 1) || 1);
  const bottom = Math.min(top - 1, Math.max(top - MOST_DECADES, Math.log10(at(quantiles, LOG_BOTTOM))));
  const decades = roundNumbers(bottom, top, count, 1);
  const powers =
    decades.length > 2
      ? decades
      : roundNumbers(bottom - 1, top, MOST_DECADES, 1).flatMap((power) => [power, power + Math.log10(3)]);
  const marks = powers.filter((power) => power > bottom && power <= top).map((power) => 10 ** power);
  return { position: (size) => (Math.log10(size) - bottom) / (top - bottom), marks, overflows: false };
}

function percentileArm(quantiles: Float32Array): Arm {
  const last = quantiles.length - 1;
  function position(size: number): number {
    let [low, high] = [0, last + 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (quantiles[middle] <= size) low = middle + 1;
      else high = middle;
    }
    return size > 0 ? low / (last + 1) : 0;
  }
  return { position, marks: [0, ...[0.25, 0.5, 0.75, 1].map((share) => at(quantiles, share))], overflows: false };
}

const ARMS = { linear: linearArm, log: logArm, percentile: percentileArm };

function withTicks(
  position: Scale['position'],
  marks: number[],
  overflows: Scale['overflows'],
  label = (mark: number): string => formatValue(mark, 2),
): Scale {
  return {
    position: (value) => (Number.isFinite(value) ? position(value) : Number.NaN),
    ticks: marks.map((mark) => ({ position: position(mark), label: label(mark) })),
    overflows,
  };
}

/** Shares that huddle together, as those of large cells do, are spread over the whole bar. */
function shareScale(quantiles: Float32Array): Scale {
  let [low, high] = [at(quantiles, 0.005), at(quantiles, 0.995)];
  // The quantiles leave zeros out, so a wide spread, as of cells with two weights, may well reach down to zero.
  if (low < 0.25 || high - low >= 0.5 || high - low < 1e-3) [low, high] = [0, 1];
  const percent = (mark: number): string => `${Number((100 * mark).toFixed(2))}%`;
  return withTicks(
    (share) => clamp((share - low) / (high - low)),
    roundNumbers(low, high, 5),
    [low > 0, high < 1],
    percent,
  );
}

/** `quantiles` are those of the magnitudes, as in `Tile`. */
export function scaleOf({ values, codes = 2 }: Look, kind: ScaleKind, quantiles: Float32Array): Scale {
  if (values === 'share') return shareScale(quantiles);
  if (values === 'codes') {
    const marks = [0, codes / 4, codes / 2, (3 * codes) / 4, codes - 1];
    return withTicks((code) => (code < 0 ? BLANK : code / (codes - 1)), marks, [false, false], String);
  }
  const { position, marks, overflows } = ARMS[kind](quantiles, values === 'size' ? 8 : 5);
  if (values === 'size') return withTicks((value) => clamp(position(Math.abs(value))), marks, [false, overflows]);
  // A marked size keeps its hue even at zero, where the sign of −0 says that it is pruned.
  const least = values === 'marked' ? 0.14 : 0;
  const twoArms = (value: number): number =>
    0.5 + (1 / value < 0 ? -0.5 : 0.5) * (least + (1 - least) * clamp(position(Math.abs(value))));
  const sizes = marks.filter((mark) => mark > 0).reverse();
  const label = (mark: number): string => formatValue(values === 'marked' ? Math.abs(mark) : mark, 2);
  return withTicks(
    twoArms,
    [...(least ? [] : [0]), ...sizes.flatMap((mark) => [mark, -mark])],
    [overflows, overflows],
    label,
  );
}

/** Drops each tick that comes too near one before it in the list. */
export function spacedTicks(ticks: Tick[], least: number): Tick[] {
  const kept: Tick[] = [];
  for (const tick of ticks)
    if (kept.every(({ position }) => Math.abs(position - tick.position) >= least)) kept.push(tick);
  return kept;
}
