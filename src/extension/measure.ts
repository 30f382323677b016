// The dense model's statistics and sensitivities, as a document shows them.
import { isDeepStrictEqual } from 'node:util';
import type { Level, Step } from '../protocol/recipe';
import type { CheckpointDocument } from './document';
import { setting } from './engine';
import { log, showWarnings } from './messages';

/** Calibrates up to `layers`, or all of the model. */
export async function calibrate(document: CheckpointDocument, layers?: string[]): Promise<void> {
  const { measurements, recipe } = document;
  const result = await document.work.run('calibrate', { recipe, layers }, { title: 'Calibrating' });
  measurements.statistics = result.layers;
  document.refresh();
  showWarnings(result.warnings);
}

/** Shows the statistics that earlier work has left in the cache. */
export async function findStatistics(document: CheckpointDocument): Promise<void> {
  const { measurements, recipe } = document;
  const { layers } = await document.engine.solver.call('calibrate', { recipe, cachedOnly: true });
  if (isDeepStrictEqual(layers, measurements.statistics)) return;
  measurements.statistics = layers;
  document.refresh();
}

/** What comes in while a measurement runs is shown no more often than this. */
const REFRESH_MS = 500;

/** Runs a measurement whose `changed` shows what it has so far, and returns its warnings. */
async function progressively(
  document: CheckpointDocument,
  measure: (changed: () => void) => Promise<{ warnings: string[] }>,
): Promise<string[]> {
  let refresh: NodeJS.Timeout | undefined;
  const changed = (): void => {
    refresh ??= setTimeout(() => {
      refresh = undefined;
      document.refresh();
    }, REFRESH_MS);
  };
  try {
    return (await measure(changed)).warnings;
  } finally {
    clearTimeout(refresh);
    document.refresh();
    await findStatistics(document);
  }
}

/** Fills the sensitivities in as they are measured, and returns the warnings. */
export async function measureSensitivity(
  document: CheckpointDocument,
  request: { step?: Partial<Step>; thorough?: boolean; fisher?: boolean; unasked?: boolean },
): Promise<string[]> {
  const { measurements, recipe } = document;
  const params = { recipe, ...request };
  const partial = await document.engine.solver.call('sensitivity', { ...params, cachedOnly: true });
  measurements.sensitivity = partial;
  const known = new Set(partial.layers.map(({ name }) => name));
  return progressively(document, async (changed) => {
    measurements.sensitivity = await document.work.run('sensitivity', params, {
      title: 'Measuring sensitivity',
      onEvent(event) {
        if (event.kind !== 'sensitivity' || known.has(event.name)) return;
        partial.layers.push({ name: event.name, sensitivity: event.sensitivity });
        changed();
      },
    });
    return measurements.sensitivity;
  });
}

/** The same for each layer's curve over `levels`. */
export async function measureCurves(
  document: CheckpointDocument,
  levels: Level[],
  step?: Partial<Step>,
): Promise<string[]> {
  const { measurements, recipe } = document;
  const params = { recipe, step, levels };
  const partial = await document.engine.solver.call('curves', { ...params, cachedOnly: true });
  measurements.curves = partial;
  document.refresh();
  return progressively(document, async (changed) => {
    const curves = await document.work.run('curves', params, {
      title: 'Measuring sensitivity curves',
      onEvent(event) {
        if (event.kind !== 'curve') return;
        partial.layers = partial.layers.map((layer) => (layer.name === event.layer.name ? event.layer : layer));
        changed();
      },
    });
    measurements.curves = curves;
    return curves;
  });
}

/** Shows what is cached, and measures the rest unasked if that is quick. */
export async function measureIfQuick(document: CheckpointDocument): Promise<void> {
  const { measurements, recipe, engine, model } = document;
  if (!model?.tensors.some(({ compressible }) => compressible) || model.problems.length > 0) return;
  const cached = await engine.solver.call('sensitivity', { recipe, cachedOnly: true });
  if (cached.layers.length > 0) measurements.sensitivity ??= cached;
  await findStatistics(document);
  if (cached.secondsLeft === 0 || cached.secondsLeft > setting<number>('measureOnOpenSeconds')) return;
  for (const warning of await measureSensitivity(document, { unasked: true })) log.warn(warning);
}
