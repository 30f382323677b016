// The parts of a result that are not pictures.
import { gramOf, multiply, symmetricEigen } from '../../linalg/dense';
import { toFloat64 } from '../../linalg/matrix';
import type { Compressed, Grid, LowRank, Mask } from '../../methods/result';
import type { Structure } from '../../protocol/views';

/** Larger groups have too many patterns to list. */
const LARGEST_LISTED_GROUP = 8;

function patternCounts(kept: Uint8Array, size: number): [string, number][] {
  if (size > LARGEST_LISTED_GROUP) return [];
  const counts = new Float64Array(2 ** size);
  for (let start = 0; start < kept.length; start += size) {
    let pattern = 0;
    for (let k = 0; k < size; k++) pattern = 2 * pattern + kept[start + k];
    counts[pattern]++;
  }
  return [...counts]
    .map((count, pattern): [string, number] => [pattern.toString(2).padStart(size, '0'), count])
    .filter(([, count]) => count > 0)
    .reverse();
}

function maskStructure({ kept, layout }: Mask, cols: number): Structure {
  if (layout.kind === 'n:m') return { groups: { size: layout.of, patterns: patternCounts(kept, layout.of) } };
  if (layout.kind !== 'structured') return {};
  const { size } = layout;
  return { units: { size, kept: Array.from({ length: cols / size }, (_, unit) => kept[unit * size] === 1) } };
}

function gridStructure({ bits, codes, tile, columnGroups }: Grid, mask?: Mask): Structure['grid'] {
  const counts = new Float64Array(2 ** bits);
  for (let k = 0; k < codes.length; k++) counts[codes[k]] += mask ? mask.kept[k] : 1;
  return { bits, tile: columnGroups ? undefined : { rows: tile.rows, cols: tile.cols }, codeCounts: [...counts] };
}

/** With R Rᵀ = Sᵀ S, the product L R has the singular values of L Sᵀ, which is only rank wide. */
function singularValues({ left, right }: LowRank): number[] {
  const { values, vectors } = symmetricEigen(gramOf(toFloat64(right), 'rows'));
  const data = vectors.data.map((entry, k) => entry * Math.sqrt(Math.max(0, values[Math.floor(k / vectors.cols)])));
  const narrow = multiply(toFloat64(left), { ...vectors, data }, { transposeB: true });
  return [...symmetricEigen(gramOf(narrow)).values].map((square) => Math.sqrt(Math.max(0, square))).reverse();
}

export function structureOf({ core, mask, grid, wrappers, lowRank }: Compressed): Structure {
  return {
    ...(mask && maskStructure(mask, core.cols)),
    grid: grid && gridStructure(grid, mask),
    wrappers: wrappers && { left: wrappers.left.cols, right: wrappers.right.cols },
    spectrum: lowRank && lowRank.left.cols > 0 ? singularValues(lowRank) : undefined,
  };
}
