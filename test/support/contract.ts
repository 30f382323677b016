// What holds of any result, whichever kind of method made it.
import { expect } from 'vitest';
import { toRows } from './layers';
import { sum } from './plain';

const runsOf = (values, size) => toRows({ rows: values.length / size, cols: size, data: values });

export function checkMask({ core, mask: { kept, layout } }) {
  expect(kept).toHaveLength(core.data.length);
  expect(kept.every((flag, index) => flag === 1 || (flag === 0 && core.data[index] === 0))).toBe(true);
  if (layout.kind === 'n:m') expect(new Set(runsOf(kept, layout.of).map(sum))).toEqual(new Set([layout.keep]));
  if (layout.size) expect(runsOf(kept, layout.size).filter((run) => sum(run) % layout.size !== 0)).toEqual([]);
  if (layout.kind === 'structured') expect(new Set(runsOf(kept, core.cols).map(String)).size).toBe(1);
}
