// A layer's damage and size at any level, read off its measured curve.
import { sparsityAt } from '../../protocol/levels';
import type { BudgetBasis, BudgetLayer, LayerCurve } from '../../protocol/plan';
import type { Level } from '../../protocol/recipe';

type Points = readonly (readonly [number, number])[];

/** Straight between the points, which rise in x, and straight on beyond them. */
function interpolate(points: Points, x: number): number {
  if (points.length === 1) return points[0][1];
  const after = points.findIndex(([at], index) => index > 0 && at >= x);
  const right = after < 0 ? points.length - 1 : after;
  const [[x0, y0], [x1, y1]] = [points[right - 1], points[right]];
  return y0 + ((y1 - y0) * (x - x0)) / (x1 - x0);
}

/** The logarithm of an error is nearly straight in the bit width, and in the log-odds of the sparsity. */
function placeOf(level: Level): number {
  return level.bits ?? Math.log(sparsityAt(level) / (1 - sparsityAt(level)));
}

const LEAST_ERROR = 1e-30;

export interface Readings {
  damage(layer: BudgetLayer, level: Level): number;
  bytes(layer: BudgetLayer, level: Level): number;
}

export function readingsOf({ curves }: BudgetBasis): Readings {
  const byName = new Map(curves?.layers.map((layer) => [layer.name, layer]));
  const places = curves?.levels.map(placeOf) ?? [];
  function pointsOf({ name }: BudgetLayer, of: 'curve' | 'bitsPerWeight'): Points {
    const values = (byName.get(name) as LayerCurve)[of];
    return values
      .flatMap((value, at) => (value === null ? [] : [[places[at], value] as const]))
      .sort(([a], [b]) => a - b);
  }
  return {
    damage(layer, level) {
      if (!level.bits && sparsityAt(level) === 0) return 0;
      const logs = pointsOf(layer, 'curve').map(([x, error]) => [x, Math.log(Math.max(error, LEAST_ERROR))] as const);
      return (layer.damagePerError ?? 1) * Math.exp(interpolate(logs, placeOf(level)));
    },
    bytes: (layer, { bits }) =>
      bits ? (layer.weights * interpolate(pointsOf(layer, 'bitsPerWeight'), bits)) / 8 : layer.bytes,
  };
}
