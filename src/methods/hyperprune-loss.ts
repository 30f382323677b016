// HyperPrune's losses: the imitation of a prior mask, and Eq. 12 on one block, L_rec − λ1 R_out + λ2 R_cont.
import { Random } from '../base/random';
import { range } from '../base/range';
import { multiply } from '../linalg/dense';
import {
  addScaledInPlace,
  columnSquares,
  dot,
  scaleColumnsInPlace,
  scaleInPlace,
  subtract,
} from '../linalg/elementwise';
import { copyOf, type Matrix, zerosLike } from '../linalg/matrix';
import { NO_NOISE } from '../linalg/noise';
import {
  bestPatternsInto,
  favourPatternsInPlace,
  multiplyEntriesInPlace,
  type Patterns,
  pullBackSoftening,
  softenPatterns,
} from '../linalg/patterns';
import type { Hypernetwork } from './hypernetwork';
import type { GroupBatch, LayerGroups } from './hyperprune-groups';
import type { HyperPruneOptions } from './hyperprune-options';
import { seedFor, shuffled } from './training/loop';
import type { Measured } from './training/model';

/** The network, and the rules by which its logits become masks. */
export class Chooser {
  /** [patterns, M] */
  private readonly table: Matrix;

  constructor(
    readonly network: Hypernetwork,
    readonly patterns: Patterns,
    readonly options: HyperPruneOptions,
  ) {
    this.table = { ...patterns, data: Float32Array.from(patterns.data) };
  }

  /** The logits with the prior's bias. Eq. 38's log-softmax of cosines is, but for a constant, linear in the overlap. */
  logits(groups: GroupBatch, step: number): Matrix {
    const { priorBias, priorKind, priorDecay } = this.options;
    const logits = this.network.logits(groups);
    if (!groups.prior) return logits;
    const bias = priorBias * Math.exp(-priorDecay * step);
    const keep = dot(this.table, this.table) / this.table.rows;
    const favour = priorKind === 'cosine' ? { exact: 0, each: bias / keep } : { exact: bias, each: 0 };
    return favourPatternsInPlace(logits, this.patterns, groups.prior, favour);
  }

  hardMask(logits: Matrix): Uint8Array {
    return bestPatternsInto(new Uint8Array(logits.cols * this.patterns.cols), logits, this.patterns);
  }

  /** m = Σ z_k s_k, as [groups, M]. */
  softMask(shares: Matrix): Matrix {
    return multiply(shares, this.table, { transposeA: true });
  }

  /** The gradient of the logits, from that of the soft mask. */
  pullBackMask(ofMask: Matrix, shares: Matrix): Matrix {
    return pullBackSoftening(multiply(this.table, ofMask, { transposeB: true }), shares, this.options.tau);
  }

  /** The rows that the network may decide: in a step with a seed, and in the end without one. */
  rowsOf({ facts }: LayerGroups, seed?: number): readonly number[] {
    const { rows, rowChoice } = this.options;
    const all = range(facts.weight.rows);
    if (rowChoice !== 'random') return rowChoice === 'first' ? all.slice(0, rows) : all.slice(-rows);
    return seed === undefined ? all : shuffled(all, new Random(seed)).slice(0, rows);
  }
}

/** The mean cross-entropy between the network's logits and the prior's patterns. Adds its gradient to `sums`. */
export function imitationLoss(
  { network, patterns }: Chooser,
  batches: readonly GroupBatch[],
  sums: Hypernetwork,
): number {
  const count = batches.reduce((sum, { weights }) => sum + weights.rows, 0);
  let loss = 0;
  for (const groups of batches) {
    const shares = softenPatterns(network.logits(groups), NO_NOISE, 1);
    const wanted = favourPatternsInPlace(zerosLike(shares), patterns, groups.prior as Uint8Array, {
      exact: 1,
      each: 0,
    });
    for (let at = 0; at < shares.data.length; at++) if (wanted.data[at]) loss -= Math.log(shares.data[at] + 1e-12);
    network.pullBack(groups, scaleInPlace(addScaledInPlace(shares, wanted, -1), 1 / count), sums);
  }
  return loss / count;
}

/** Groups of an earlier block, and the logits that the network gave them before the present block. */
interface Remembered {
  readonly groups: GroupBatch;
  readonly logits: Matrix;
}

/** `factor` · R_cont. Every layer is remembered by as many groups, so the mean over blocks is that over layers. */
export function continualLoss(
  network: Hypernetwork,
  memory: readonly Remembered[],
  factor: number,
  sums: Hypernetwork,
): number {
  let loss = 0;
  for (const { groups, logits } of factor > 0 ? memory : []) {
    const drift = subtract(network.logits(groups), logits);
    const scale = factor / (memory.length * logits.cols);
    loss += scale * dot(drift, drift);
    network.pullBack(groups, scaleInPlace(drift, 2 * scale), sums);
  }
  return loss;
}

/** R_out = Σ (W · m)² d, the kept part of the squared Wanda scores. */
export function outlierEnergy(layers: readonly LayerGroups[], weights: readonly Matrix[]): number {
  const ofLayer = ({ facts }: LayerGroups, at: number): number =>
    columnSquares(weights[at]).reduce((sum, squares, j) => sum + squares * facts.energies[j], 0);
  return layers.map(ofLayer).reduce((sum, energy) => sum + energy, 0);
}

interface BlockStep {
  readonly layers: readonly LayerGroups[];
  /** The weights under their present hard masks. The rows that the step draws are written over. */
  readonly masked: readonly Matrix[];
  /** R_out of the dense weights. */
  readonly denseEnergy: number;
  readonly index: number;
  readonly seed: number;
  /** L_rec for those weights, relative to the target's size, with its gradients. */
  reconstruct(): Promise<Measured>;
}

/**
 * L_rec − λ1 R_out with soft masks on some rows. Adds its gradient to `sums`. `harden` then writes those rows' likeliest
 * patterns to the layers' masks.
 */
export async function blockLoss(
  chooser: Chooser,
  { layers, masked, denseEnergy, index, seed, reconstruct }: BlockStep,
  sums: Hypernetwork,
): Promise<{ loss: number; harden(masks: readonly Uint8Array[]): void }> {
  const drawn = layers.flatMap((layer, at) => {
    const layerSeed = seedFor(seed, at);
    return Array.from(layer.ofRows(chooser.rowsOf(layer, layerSeed)), (groups, part) => {
      const logits = chooser.logits(groups, index);
      const shares = softenPatterns(logits, { law: 'gumbel', key: seedFor(layerSeed, part) }, chooser.options.tau);
      groups.scatter(multiplyEntriesInPlace(chooser.softMask(shares), groups.weights).data, masked[at].data);
      return { at, groups, shares, hard: chooser.hardMask(logits) };
    });
  });
  const { loss, gradients } = await reconstruct();
  const reward = chooser.options.outlierReward / (denseEnergy || 1);
  for (const [at, { facts }] of layers.entries()) {
    addScaledInPlace(
      gradients[at],
      scaleColumnsInPlace(
        copyOf(masked[at]),
        facts.energies.map((energy) => reward * energy),
      ),
      -2,
    );
  }
  for (const { at, groups, shares } of drawn) {
    const ofMask = multiplyEntriesInPlace(groups.gather(gradients[at]), groups.weights);
    chooser.network.pullBack(groups, chooser.pullBackMask(ofMask, shares), sums);
  }
  return {
    loss: loss - reward * outlierEnergy(layers, masked),
    harden(masks) {
      for (const { at, groups, hard } of drawn) groups.scatter(hard, masks[at]);
    },
  };
}
