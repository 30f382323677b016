// A grouped convolution is solved one group of rows at a time, since each group has inputs of its own.
import { InputError } from '../base/errors';
import { type Floats, groupOfRows, stackRows } from '../linalg/matrix';
import type { Compressed, Grid } from '../methods/result';

type Values = Floats | Uint8Array;

function join<Data extends Values>(parts: readonly Data[]): Data {
  const joined = new (parts[0].constructor as new (length: number) => Data)(parts.length * parts[0].length);
  for (const [index, part] of parts.entries()) joined.set(part, index * part.length);
  return joined;
}

function joinGrids(grids: readonly Grid[], rows: number): Grid {
  const [first] = grids;
  if (first.columnGroups || rows % first.tile.rows !== 0) {
    throw new InputError('The groups of a grouped convolution need one layout of scales. Set staticGroups=true.');
  }
  return {
    ...first,
    codes: join(grids.map(({ codes }) => codes)),
    scales: stackRows(grids.map(({ scales }) => scales)),
    zeroPoints: first.zeroPoints && join(grids.map(({ zeroPoints }) => zeroPoints as Uint8Array)),
    offsets: first.offsets && join(grids.map(({ offsets }) => offsets as Float32Array)),
  };
}

export function joinGroups(groups: readonly Compressed[]): Compressed {
  const [first] = groups;
  if (groups.length === 1) return first;
  return {
    core: stackRows(groups.map(({ core }) => core)),
    mask: first.mask && { ...first.mask, kept: join(groups.map(({ mask }) => mask?.kept as Uint8Array)) },
    grid:
      first.grid &&
      joinGrids(
        groups.map(({ grid }) => grid as Grid),
        first.core.rows,
      ),
  };
}

/** One group's part of an earlier result, which no method builds on further once it is quantized. */
export function groupOfResult(result: Compressed, group: number, groups: number): Compressed {
  if (groups === 1) return result;
  const core = groupOfRows(result.core, group, groups);
  const { length } = core.data;
  return {
    core,
    mask: result.mask && { ...result.mask, kept: result.mask.kept.subarray(group * length, (group + 1) * length) },
  };
}
