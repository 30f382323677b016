// Results of every structure, made without a solver, and a way to export them.
import { statSync } from 'node:fs';
import { expect } from 'vitest';
import { silentMonitor } from '../../src/base/monitor';
import { checkExport, exportModel } from '../../src/engine/export/export';
import { exporterFor } from '../../src/engine/export/table';
import { maskInPlace } from '../../src/linalg/elementwise';
import { copyOf } from '../../src/linalg/matrix';
import { decodeGrid, quantize } from '../../src/methods/grid';
import { denseOf, partsOf } from '../../src/methods/result';
import { gaussian } from './layers';

const scrambled = (index) => (Math.imul(index + 1, 2654435761) >>> 8) % 100;

/** Each of these takes a result and gives one with a further part. */
const masked = (layout, keeps) => (result) => {
  const { cols, data } = result.core;
  const kept = Uint8Array.from(data, (_, index) => Number(keeps(index, index % cols)));
  return { ...result, core: maskInPlace(copyOf(result.core), kept), mask: { kept, layout } };
};
export const sparse = (percent) => masked({ kind: 'unstructured' }, (index) => scrambled(index) >= percent);
export const nOfM = (keep, of) =>
  masked({ kind: 'n:m', keep, of }, (index) => (index + scrambled(Math.floor(index / of))) % of < keep);
export const blocks = (size, percent) =>
  masked({ kind: 'block', size }, (index) => scrambled(Math.floor(index / size)) >= percent);
/** Removes every third run of columns. */
export const channels = (size) =>
  masked({ kind: 'structured', size }, (_, column) => Math.floor(column / size) % 3 !== 1);

export const grid =
  (bits, cols, fit = 'asymmetric', rows = 1) =>
  (result) => ({ ...result, ...quantize(result.core, { bits, fit, tile: { rows, cols } }) });

export function scatteredGroups(result) {
  const { cols } = result.core;
  const columnGroups = Int32Array.from({ length: cols }, (_, column) => ((column * 7) % cols) / result.grid.tile.cols);
  const scattered = { ...result.grid, columnGroups };
  return { ...result, grid: scattered, core: decodeGrid(scattered, result.core) };
}

export const wrapped = (left, right) => (result) => ({
  ...result,
  wrappers: { left: gaussian(result.core.rows, left, 1, 0.5), right: gaussian(result.core.cols, right, 2, 0.5) },
});

export const lowRank = (rank, bits) => (result) => {
  const [left, right] = [gaussian(result.core.rows, rank, 3, 0.2), gaussian(rank, result.core.cols, 4, 0.2)].map(
    (core) => (bits ? grid(bits, 16, 'symmetric')({ core }) : { core }),
  );
  return { ...result, lowRank: { left: left.core, right: right.core, leftGrid: left.grid, rightGrid: right.grid } };
};

/** From each layer's list of the steps above. */
export function resultsFor(model, steps) {
  const apply = ([name, list]) => [name, list.reduce((result, step) => step(result), { core: model.readMatrix(name) })];
  return new Map(Object.entries(steps).map(apply));
}

export const weightsWith = (model, results) => (name) =>
  results.has(name) ? denseOf(results.get(name)) : model.readMatrix(name);

/** Exports, checks the size that was promised for a file, and gives the warnings. */
export async function exportAs(format, model, results, path) {
  const exporter = exporterFor(model, format);
  const given = { names: new Set(results.keys()), get: (name) => results.get(name) };
  const warnings = [];
  checkExport(model, exporter, new Map([...results].map(([name, result]) => [name, { parts: partsOf(result) }])), path);
  await exportModel(model, exporter, given, path, { ...silentMonitor, warn: (message) => warnings.push(message) });
  if (exporter.extension(model)) expect(statSync(path).size).toBe(exporter.bytes(model, given));
  return warnings;
}

const STRIDED = ['plain', 'half', 'brain', 'columns', 'channels_last', 'first', 'second', 'gaps'].map(
  (name) => `${name}.weight`,
);

/** Files of test/fixtures, with the tensors that can be changed in a copy. */
export const PATCHED_LAYERS = {
  'pytorch/training.ckpt': STRIDED,
  'pytorch/legacy.pth': STRIDED,
  'pytorch/sharded': ['layer2.weight'],
  'numpy/zip64.npz': ['rows.weight', 'columns.weight'],
  'numpy/deflated.npz': ['columns.weight'],
  'numpy/fortran.npy': ['fortran'],
};
