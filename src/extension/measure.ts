// The dense model's statistics and sensitivities, as a document shows them.
import type { Step } from '../protocol/recipe';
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
  measurements.statistics = (await document.engine.solver.call('calibrate', { recipe, cachedOnly: true })).layers;
  document.refresh();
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
  let refresh: NodeJS.Timeout | undefined;
  try {
    measurements.sensitivity = await document.work.run('sensitivity', params, {
      title: 'Measuring sensitivity',
      onEvent(event) {
        if (event.kind !== 'sensitivity' || known.has(event.name)) return;
        partial.layers.push({ name: event.name, sensitivity: event.sensitivity });
        refresh ??= setTimeout(() => {
          refresh = undefined;
          document.refresh();
        }, 500);
      },
    });
    return measurements.sensitivity.warnings;
  } finally {
    clearTimeout(refresh);
    await findStatistics(document);
  }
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
