// A layer as HyperPrune's network sees it: batches of its groups, with their features and their prior patterns.
import type { Random } from '../base/random';
import { dot } from '../linalg/elementwise';
import { type Matrix, rowsOf, zeros } from '../linalg/matrix';
import { spreadGroupsInto } from '../linalg/patterns';
import type { NetworkInput } from './hypernetwork';

/** About this many groups pass through the network together, so that its hidden layers stay in the cache. */
const GROUPS_AT_ONCE = 2048;

export interface GroupBatch extends NetworkInput {
  /** [groups, M] */
  readonly weights: Matrix;
  readonly prior?: Uint8Array;
  /** Writes values that are laid out as `weights` to the groups' places in an array of the layer's shape. */
  scatter<Values extends Float32Array | Uint8Array>(values: Values, whole: Values): void;
  /** The inverse of `scatter`. */
  gather(whole: Matrix): Matrix;
}

interface LayerFacts {
  readonly weight: Matrix;
  /** d: the squared norm of each input, at any scale that the block's layers share. */
  readonly energies: Float64Array;
  readonly prior?: Uint8Array;
  readonly block: number;
  readonly role: number;
}

export class LayerGroups {
  private readonly scale: number;
  /** √(d / mean d) */
  private readonly norms: Float32Array;

  constructor(
    readonly facts: LayerFacts,
    private readonly size: number,
    private readonly withNorms: boolean,
  ) {
    const { weight, energies } = facts;
    const meanEnergy = energies.reduce((sum, energy) => sum + energy, 0) / energies.length;
    this.scale = Math.sqrt(weight.data.length / (dot(weight, weight) || 1));
    this.norms = Float32Array.from(energies, (energy) => Math.sqrt(energy / (meanEnergy || 1)));
  }

  /** `count` groups, drawn with replacement. */
  sample(count: number, random: Random): GroupBatch {
    const groups = this.facts.weight.data.length / this.size;
    const starts = Array.from({ length: count }, () => this.size * Math.floor(random.uniform() * groups));
    return this.batch(starts, this.size);
  }

  *ofRows(rows: readonly number[]): Generator<GroupBatch> {
    const { cols } = this.facts.weight;
    const together = Math.ceil((GROUPS_AT_ONCE * this.size) / cols);
    for (let first = 0; first < rows.length; first += together) {
      yield this.batch(
        rows.slice(first, first + together).map((row) => row * cols),
        cols,
      );
    }
  }

  /** The runs of `length` weights from each of `starts`. */
  private batch(starts: readonly number[], length: number): GroupBatch {
    const { size, facts } = this;
    const count = (starts.length * length) / size;
    // The norms are one row long, so a start wraps around in them.
    const runs = <Values extends Float32Array | Uint8Array>(whole: Values, values: Values): Values => {
      for (const [run, start] of starts.entries()) {
        const from = start % whole.length;
        for (let j = 0; j < length; j++) values[run * length + j] = whole[from + j];
      }
      return values;
    };
    const gather = ({ data }: Pick<Matrix, 'data'>): Matrix => ({
      rows: count,
      cols: size,
      data: runs(data, new Float32Array(count * size)),
    });
    const weights = gather(facts.weight);
    const features = zeros(this.withNorms ? 2 * size : size, count);
    spreadGroupsInto(rowsOf(features, 0, size), weights.data, this.scale);
    if (this.withNorms) spreadGroupsInto(rowsOf(features, size, 2 * size), gather({ data: this.norms }).data, 1);
    return {
      features,
      block: facts.block,
      role: facts.role,
      weights,
      prior: facts.prior && runs(facts.prior, new Uint8Array(count * size)),
      gather,
      scatter(values, whole) {
        for (const [run, start] of starts.entries())
          whole.set(values.subarray(run * length, (run + 1) * length), start);
      },
    };
  }
}
