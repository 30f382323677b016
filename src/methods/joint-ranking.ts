// One ranking of the scores of many layers, which are never joined into one array.

const HALF = 16;
const BINS = 1 << HALF;

/** Orders as |score| does. */
const keysOf = ({ buffer, byteOffset, length }: Float32Array): Int32Array => new Int32Array(buffer, byteOffset, length);

/** The bin that holds place `rank` of the sorted order, counted from 1, and that place within the bin. */
function binAt(counts: Float64Array, rank: number): { bin: number; rank: number } {
  let [bin, left] = [0, rank];
  while (counts[bin] < left) left -= counts[bin++];
  return { bin, rank: left };
}

/**
 * How many of each layer's entries are among the `remove` smallest |scores| of all. Among equal scores the earlier
 * layer loses first. It asks for each layer's scores three times, and holds one layer's at a time.
 */
export function jointCounts(layers: number, scoresOf: (layer: number) => Float32Array, remove: number): number[] {
  const histogram = (binOf: (key: number) => number): Float64Array => {
    const counts = new Float64Array(BINS + 1);
    for (let layer = 0; layer < layers; layer++) {
      const keys = keysOf(scoresOf(layer));
      for (let at = 0; at < keys.length; at++) counts[binOf(keys[at] & 0x7fffffff)]++;
    }
    return counts;
  };
  const high = binAt(
    histogram((key) => key >> HALF),
    remove,
  );
  const low = binAt(
    histogram((key) => (key >> HALF === high.bin ? key & (BINS - 1) : BINS)),
    high.rank,
  );
  const threshold = (high.bin << HALF) | low.bin;
  let tiesLeft = low.rank;
  return Array.from({ length: layers }, (_, layer) => {
    const keys = keysOf(scoresOf(layer));
    let [below, ties] = [0, 0];
    for (let at = 0; at < keys.length; at++) {
      const key = keys[at] & 0x7fffffff;
      below += Number(key < threshold);
      ties += Number(key === threshold);
    }
    const taken = Math.min(ties, tiesLeft);
    tiesLeft -= taken;
    return below + taken;
  });
}
