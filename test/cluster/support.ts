import { createHash } from 'node:crypto';
import { mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe } from 'vitest';
import { onPath } from '../../scripts/run.mjs';
import { WorkerClient } from '../../src/protocol/worker-client';
import { recipeOf, SAMPLE_MODEL } from '../support/engine';
import { root } from '../support/needs';

export const SOLVER = join(root, 'dist', 'solver-worker.js');
export const UP = 'model.layers.0.mlp.up_proj.weight';
export const ENDLESS = { methods: ['armor'], layers: [UP], options: { iterations: 1e8 } };

export const sampleRecipe = (...steps) => recipeOf(SAMPLE_MODEL, steps, { samples: 4, length: 128 });

export const hashOf = (folder) =>
  createHash('sha256')
    .update(readFileSync(join(folder, 'model.safetensors')))
    .digest('hex');

/** `describe`, for cases that look into /proc and start these programs. */
export function describeWith(programs, name, body) {
  const present = process.platform === 'linux' && programs.every(onPath);
  const needs = `"${name}" needs ${['Linux', ...programs].join(', ')}.`;
  if (!present && process.env.SPARSELENS_NO_SKIP) throw new Error(needs);
  if (!present) console.warn(`Skipped: ${needs}`);
  describe.runIf(present)(name, body);
}

/** The built engine on one thread, with an empty cache. */
export function freshEngine(folder, place = 'thread') {
  const cache = mkdtempSync(join(folder, 'cache-'));
  return new WorkerClient(SOLVER, () => ({ cache, threads: 1 }), place);
}

/** Exports the recipe, and gives the output's hash with all that is reported but the times. */
export async function exported(engine, folder, recipe, ...rest) {
  const path = join(mkdtempSync(join(folder, 'out-')), 'model');
  const { layers, warnings } = await engine.call('export', { recipe, target: { path } }, ...rest);
  return { hash: hashOf(path), layers: layers.map(({ seconds, ...layer }) => layer), warnings };
}
