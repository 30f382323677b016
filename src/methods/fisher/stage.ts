// One pruning at fixed weights: collect the Fisher blocks, score, rank, and update the weights that stay.
import { type Monitor, partOf } from '../../base/monitor';
import { NotPositiveDefinite } from '../../linalg/dense';
import { countKept } from '../../linalg/elementwise';
import { Fisher } from '../../linalg/fisher';
import { type Matrix, zerosLike } from '../../linalg/matrix';
import { keepLargest } from '../../linalg/select';
import { jointCounts } from '../joint-ranking';
import { type Pattern, shareOf } from '../pattern';
import { type Collected, Collection, type GradientSource, pilotTrace } from './collect';
import { eachKept, gather, type Segment, type SparseLayer } from './segments';

export interface Stage {
  readonly layers: readonly SparseLayer[];
  readonly pattern: Pattern;
  readonly source: GradientSource;
  /** [out, in] for each layer. The stage writes the scores of the weights that are kept when it begins. */
  readonly scores: readonly Matrix[];
  readonly monitor: Monitor;
  note(key: string, value: number, layer: number): void;
}

/** A segment's F and vectors. */
export interface Problem {
  readonly fisher: Fisher;
  readonly weights: Float32Array;
  readonly kept: Uint8Array;
  readonly meanGradient: Float32Array;
}

/** What sets the methods apart. */
export interface Rule {
  readonly segments: readonly Segment[];
  readonly ranking: 'joint' | 'layer';
  readonly damping?: number;
  readonly dampingMode: 'absolute' | 'mean';
  score(problem: Problem): Float32Array;
  /** The weights under the problem's new mask. Only the kept ones are read. */
  update(problem: Problem): Float32Array;
}

/** Stands in for the mean diagonal where every gradient is zero. */
const LEAST_CURVATURE = 1e-20;
const LEAST_SCORE = 2 ** -126;

/** A copy in which only the weights that are pruned already score zero, so that they rank first. */
function liveScores(scores: Matrix, kept: Uint8Array): Matrix {
  const live = zerosLike(scores);
  for (let at = 0; at < kept.length; at++) live.data[at] = kept[at] * (scores.data[at] + LEAST_SCORE);
  return live;
}

function maskOf(scores: Matrix, kept: Uint8Array, pattern: Pattern, count?: number): Uint8Array {
  const [group, remove] =
    pattern.kind === 'n:m'
      ? [pattern.of, pattern.of - pattern.keep]
      : [kept.length, count ?? shareOf(pattern.sparsity, kept.length)];
  return withinMask(keepLargest(liveScores(scores, kept), group, remove), kept);
}

/** Clears `mask` wherever an earlier one is clear. */
export function withinMask(mask: Uint8Array, earlier: Uint8Array): Uint8Array {
  for (let at = 0; at < mask.length; at++) mask[at] &= earlier[at];
  return mask;
}

/** The fewer gradients there are for each weight of a block, the less their estimate is to be trusted. */
function dampingOf({ damping, dampingMode }: Rule, weightsPerGradient: number, meanDiagonal: number): number {
  if (dampingMode === 'absolute') return damping ?? 1e-5;
  return (damping ?? Math.min(2, weightsPerGradient)) * Math.max(meanDiagonal, LEAST_CURVATURE);
}

/** Runs `work` on a segment under the given masks, with more damping if rounding calls for it. */
function solve(
  { layers, monitor, note, leastMean }: Stage & { readonly leastMean: number },
  rule: Rule,
  { segment, blocks, meanDiagonal, meanGradient }: Collected,
  masks: readonly Uint8Array[],
  work: (problem: Problem) => Float32Array,
  into: readonly Matrix[],
): void {
  const [weights, kept] = [new Float32Array(segment.width), new Uint8Array(segment.width)];
  for (const piece of segment.pieces) {
    const [layer, mask] = [layers[piece.layer], masks[piece.layer]];
    gather(weights, piece, layer.weight.data, layer.kept);
    eachKept(piece, layer.kept, (at, coordinate) => {
      kept[coordinate] = mask[at];
    });
  }
  let damping = dampingOf(rule, blocks.size / blocks.count, Math.max(meanDiagonal, leastMean));
  let values: Float32Array | undefined;
  while (!values) {
    try {
      const fisher = new Fisher({ ...blocks, damping }, () => monitor.progress(0, 'Solving the Fisher blocks'));
      values = work({ fisher, weights, kept, meanGradient });
    } catch (error) {
      if (!(error instanceof NotPositiveDefinite) || damping > meanDiagonal) throw error;
      monitor.warn('The damping was lost in rounding beside the Fisher matrix, so it was raised where needed.');
      damping = Math.max(100 * damping, 1e-12 * meanDiagonal);
    }
  }
  const solved = values;
  for (const piece of segment.pieces) {
    const [{ data }, mask] = [into[piece.layer], masks[piece.layer]];
    eachKept(piece, layers[piece.layer].kept, (at, coordinate) => {
      if (mask[at]) data[at] = solved[coordinate];
    });
  }
  // A block that crosses layers speaks for neither.
  if (segment.pieces.length > 1) return;
  note('meanFisher', meanDiagonal, segment.pieces[0].layer);
  note('damping', damping, segment.pieces[0].layer);
}

/**
 * A ranking needs all of its scores before any update. The Fisher matrices wait for it if they fit in `budget`, as
 * one layer's nearly always do. Otherwise the gradients are taken a second time.
 */
export async function pruneStage(given: Stage, rule: Rule, budget?: number): Promise<SparseLayer[]> {
  const { layers, pattern, scores, source, monitor } = given;
  const collection = new Collection(layers, rule.segments, source, budget);
  const isJoint = rule.ranking === 'joint' && pattern.kind === 'unstructured';
  const holds = collection.fits || (!isJoint && collection.sweeps.length === 1);

  const before = layers.map(({ kept }) => kept);
  const collecting = collection.collect(partOf(monitor, 0, holds ? 1 : 0.5));
  const early: Collected[] = [];
  if (collection.fits) for await (const collected of collecting) early.push(collected);

  // A layer of little curvature would lose all of its weights to a joint ranking, far beyond where the quadratic model
  // holds. So its damping follows the mean of all layers, as the papers' one damping for the model does.
  let leastMean = 0;
  if (isJoint && rule.dampingMode === 'mean') {
    const trace = collection.fits
      ? early.reduce((sum, collected) => sum + collected.trace, 0)
      : await pilotTrace(layers, source, partOf(monitor, 0, 0));
    leastMean = trace / before.reduce((sum, kept) => sum + countKept(kept), 0) || 0;
  }
  const stage = { ...given, leastMean };
  const masks = [...before];
  const weights = layers.map(({ weight }) => zerosLike(weight));
  const update = (collected: Collected): void => solve(stage, rule, collected, masks, rule.update, weights);

  const unscored = layers.map(() => 0);
  for (const { pieces } of rule.segments) unscored[pieces[0].layer]++;
  let held: Collected[] = [];
  for await (const collected of collection.fits ? early : collecting) {
    solve(stage, rule, collected, before, rule.score, scores);
    if (holds) held.push(collected);
    const [{ layer }] = collected.segment.pieces;
    if (isJoint || --unscored[layer] > 0) continue;
    masks[layer] = maskOf(scores[layer], before[layer], pattern);
    const isOfLayer = ({ segment }: Collected): boolean => segment.pieces[0].layer === layer;
    held.filter(isOfLayer).forEach(update);
    held = held.filter((other) => !isOfLayer(other));
  }
  if (isJoint) {
    const total = before.reduce((sum, { length }) => sum + length, 0);
    const liveOf = (layer: number): Float32Array => liveScores(scores[layer], before[layer]).data;
    for (const [layer, count] of jointCounts(layers.length, liveOf, shareOf(pattern.sparsity, total)).entries()) {
      masks[layer] = maskOf(scores[layer], before[layer], pattern, count);
    }
  }
  for await (const collected of holds ? held : collection.collect(partOf(monitor, 0.5, 1))) update(collected);
  return layers.map(({ block }, layer) => ({ block, weight: weights[layer], kept: masks[layer] }));
}
