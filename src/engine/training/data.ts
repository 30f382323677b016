// The calibration samples to learn from, and others to check on.
import type { Tensor, TensorData, Tensors } from '../../base/tensor';
import { loadSamples } from '../../data/load';
import type { Samples } from '../../data/samples';
import type { Batch } from '../../methods/training/model';
import { samplesFor } from '../samples';
import type { Workspace } from '../workspace';

/** One sample is held out for each this many of the calibration. */
const HELD_OUT_EVERY = 8;

export interface TrainingData {
  /** The batches are numbers into these. */
  readonly samples: Samples;
  readonly training: Batch;
  readonly heldOut: Batch;
  /** The dense model's state behind its last block, for a sample that has passed it already. */
  denseState?(sample: number): Tensors | undefined;
}

/** `count` of the items, evenly spaced, as calibration picks them. */
export function spread(items: Batch, count: number): Batch {
  return Array.from({ length: count }, (_, k) => items[Math.floor((k * items.length) / count)]);
}

/**
 * A start has been fitted to the calibration samples, so a fair check needs others. Twice as many samples hold those
 * and, if the data has any more, others between them. Only if it has too few are some kept from training instead.
 */
function split(wider: Samples, calibrated: number): TrainingData {
  const all = Array.from({ length: wider.count }, (_, sample) => sample);
  const without = (some: Set<number>, from: Batch): Batch => from.filter((sample) => !some.has(sample));
  const used = spread(all, calibrated);
  const unused = without(new Set(used), all);
  const wanted = Math.ceil(calibrated / HELD_OUT_EVERY);
  if (unused.length >= wanted) return { samples: wider, training: used, heldOut: spread(unused, wanted) };
  const heldOut = calibrated > 1 ? spread(used, wanted) : [];
  return { samples: wider, training: without(new Set(heldOut), used), heldOut };
}

const known = new WeakMap<Samples, TrainingData>();

export async function trainingDataOf({ model, calibration }: Workspace): Promise<TrainingData> {
  const calibrated = await samplesFor(model, calibration, 'calibration');
  const request = { ...calibration, count: 2 * calibrated.count, purpose: 'calibration' } as const;
  const data =
    known.get(calibrated) ??
    split(await loadSamples(model.checkpoint, model.network().input, request), calibrated.count);
  known.set(calibrated, data);
  return data;
}

function stacked(parts: readonly Tensor[]): Tensor {
  const [{ type, dims, data: first }] = parts;
  const data = new (first.constructor as new (length: number) => TensorData)(parts.length * first.length);
  for (const [index, part] of parts.entries()) data.set(part.data as never, index * first.length);
  return { type, dims: [parts.length, ...dims.slice(1)], data };
}

/** The samples as a network's input. */
export function tensorsOf(samples: Samples, batch: Batch): Tensors {
  const each = batch.map((sample) => samples.batch(sample, sample + 1));
  return Object.fromEntries(Object.keys(each[0]).map((name) => [name, stacked(each.map((one) => one[name]))]));
}
