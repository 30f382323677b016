// The solver's requests, answered in this thread.
import { join } from 'node:path';
import { afterAll } from 'vitest';
import { Cache } from '../../src/engine/cache';
import { documentHandlers } from '../../src/engine/document-requests';
import { OpenModels } from '../../src/engine/open-models';
import { solverHandlers } from '../../src/engine/solver-requests';
import { writeSafetensors } from '../../src/formats/safetensors/write';
import { CONTROL } from '../../src/protocol/rpc';
import { root } from './needs';

export const SAMPLE_MODEL = join(root, 'media', 'sample-model');
export const SAMPLE_TEXT = join(root, 'media', 'sample-model-eval.txt');

export const recipeOf = (checkpoint, steps = [], calibration = {}) => ({ version: 1, checkpoint, calibration, steps });

/** An engine with its cache in `folder`. Call it while tests are being collected. */
export function testEngine(folder) {
  const models = new OpenModels();
  const cache = new Cache(folder);
  const handlers = { ...documentHandlers(models), ...solverHandlers(models, cache) };
  afterAll(() => models.close());
  const ask = async (name, params, call = {}) =>
    handlers[name](params, { control: () => CONTROL.run, emit() {}, ...call });
  return { ask, models, cache };
}

/** Writes matrices, by name, as float32 safetensors. */
export function writeMatrices(path, matrices, metadata) {
  const entries = Object.entries(matrices).map(([name, { rows, cols, data }]) => ({
    name,
    dtype: 'F32',
    shape: [rows, cols],
    data: () => data,
  }));
  writeSafetensors(path, entries, metadata);
  return path;
}
