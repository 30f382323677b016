// Whether a whole-model method did any good.
import { type Monitor, partOf } from '../../base/monitor';
import { maskInPlace } from '../../linalg/elementwise';
import { countDifferent } from '../../linalg/masked';
import { copyOf, type Matrix } from '../../linalg/matrix';
import { type Compressed, denseOf, keptCount } from '../../methods/result';
import { LABELS, type TrainedLayer, type TrainingModel } from '../../methods/training/model';

/** A result that keeps less than this share of its start's weights is bound to be worse, so the two are not compared. */
const COMPARABLE = 0.98;

export interface HeldOut {
  /** Absent if the result is sparser than its start. */
  readonly before?: number;
  readonly after: number;
}

/** The labels' loss, or without labels the divergence from the dense model. Undefined if no sample is held out. */
export async function heldOutLosses(
  model: TrainingModel,
  layers: readonly TrainedLayer[],
  results: readonly Compressed[],
  monitor: Monitor,
): Promise<HeldOut | undefined> {
  if (model.heldOut.length === 0) return undefined;
  const starts = layers.map(({ previous, weight }) => previous ?? { core: weight });
  const kept = (all: readonly Compressed[]): number => all.reduce((sum, result) => sum + keptCount(result), 0);
  const lossOf = (all: readonly Compressed[], part: Monitor): Promise<number> => {
    part.progress(0, 'Checking on held-out data');
    return model.loss(all.map(denseOf), model.heldOut, LABELS);
  };
  const before = kept(results) >= COMPARABLE * kept(starts) ? await lossOf(starts, monitor) : undefined;
  return { before, after: await lossOf(results, partOf(monitor, 0.5, 1)) };
}

/** The share of a layer's mask that differs from its start's; undefined unless both have one. */
export function maskChange({ previous }: TrainedLayer, { mask }: Compressed): number | undefined {
  return previous?.mask && mask && countDifferent(previous.mask.kept, mask.kept) / mask.kept.length;
}

/** True if the result is its start's mask over weights that the method did not train. */
export function isUnmoved(layer: TrainedLayer, result: Compressed): boolean {
  const { core, mask, lowRank } = result;
  if (maskChange(layer, result) !== 0 || !mask || lowRank) return false;
  const isCore = ({ data }: Matrix): boolean => data.every((value, index) => value === core.data[index]);
  return isCore(denseOf(layer.previous as Compressed)) || isCore(maskInPlace(copyOf(layer.weight), mask.kept));
}
