import { statSync } from 'node:fs';
import { loadSamples } from '../data/load';
import type { SampleRequest, Samples } from '../data/samples';
import type { Model } from '../models/model';
import type { DataSource } from '../protocol/recipe';
import { keyOf } from './cache';
import { stampOf } from './open-models';

const lastRead = new WeakMap<Model, { key: string; samples: Samples }>();

/** The data as the model's input. Each click in the editor asks for the same calibration text, so the last is kept. */
export async function samplesFor(
  model: Model,
  source: DataSource,
  purpose: SampleRequest['purpose'],
): Promise<Samples> {
  const { path } = source;
  const key = keyOf(source, purpose, stampOf(path ? [path] : []));
  const last = lastRead.get(model);
  if (last?.key === key) return last.samples;
  const samples = await loadSamples(model.checkpoint, model.network().input, {
    ...source,
    count: source.samples,
    purpose,
  });
  // A folder's stamp does not show a change inside one of its files.
  if (purpose === 'calibration' && (!path || statSync(path).isFile())) lastRead.set(model, { key, samples });
  return samples;
}
