// The mask that a checkpoint's zeros make.
import { countKept } from '../../linalg/elementwise';
import type { Matrix } from '../../linalg/matrix';
import type { MaskLayout } from '../../methods/result';

const GROUP_SIZES = [4, 8, 16, 32];
/** Fewer groups than this could fit a pattern by chance. */
const LEAST_GROUPS = 16;

/** Counts the zeros of a matrix band by band, and finds the N:M pattern that they follow. */
export class Zeros {
  private values = 0;
  private kept = 0;
  /** For each of GROUP_SIZES, the most values that a group keeps. */
  private readonly fullest = GROUP_SIZES.map(() => 0);

  /** Returns 1 for each value that is not zero. */
  add({ data, cols }: Matrix): Uint8Array {
    const kept = new Uint8Array(data.length);
    for (let k = 0; k < data.length; k++) kept[k] = Number(data[k] !== 0);
    this.values += kept.length;
    this.kept += countKept(kept);
    for (const [index, size] of GROUP_SIZES.entries()) {
      let fullest = cols % size === 0 ? this.fullest[index] : size;
      for (let start = 0; start < kept.length && fullest < size; start += size) {
        let count = 0;
        for (let k = start; k < start + size; k++) count += kept[k];
        fullest = Math.max(fullest, count);
      }
      this.fullest[index] = fullest;
    }
    return kept;
  }

  get share(): number {
    return 1 - this.kept / this.values;
  }

  /** N:M if no group keeps more than N, and the groups keep more than N − 1 on average. */
  get layout(): MaskLayout {
    for (const [index, of] of GROUP_SIZES.entries()) {
      const [keep, groups] = [this.fullest[index], this.values / of];
      if (keep > 0 && keep < of && groups >= LEAST_GROUPS && this.kept > Math.max(0.9, keep - 1) * groups)
        return { kind: 'n:m', keep, of };
    }
    return { kind: 'unstructured' };
  }
}
