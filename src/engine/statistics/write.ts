import { writeAtomically } from '../../base/atomic';
import { type Monitor, partOf } from '../../base/monitor';
import type { TensorEntry } from '../../formats/output';
import { writeSafetensors } from '../../formats/safetensors/write';
import type { Statistics } from '../../methods/statistics';
import { checkTarget } from '../export/target';
import { selectLayers } from '../selection';
import { loadStatistics } from '../stored';
import { DENSE } from '../weights';
import type { Workspace } from '../workspace';
import { calibrate, prepareSource } from './cached';
import { GRAM_SUFFIX, STATISTICS_VERSION, SUMS_SUFFIX, VERSION_KEY } from './file';

function sumsOf({ data: { samples = 0, tokens = 0, magnitudes = new Float64Array() } }: Statistics): Float32Array {
  return Float32Array.of(samples, tokens, ...magnitudes);
}

/** Writes the dense model's statistics as a statistics file, and returns the names of its layers. */
export async function writeStatistics(
  workspace: Workspace,
  patterns: string[] | undefined,
  path: string,
  monitor: Monitor,
): Promise<string[]> {
  const { model, cache, source } = workspace;
  checkTarget(model.checkpoint, path, false);
  await prepareSource(workspace, monitor);
  const inputs = source.inputsOf(selectLayers(model, patterns));
  const layers = inputs.flatMap((input) => input.layers);
  await calibrate(workspace, layers, partOf(monitor, 0, 0.97));

  const entries = inputs.flatMap((input) => {
    // Held for this input's entries only, which are written one after another.
    let held: Statistics[] | undefined;
    let uses = 2 * input.layers.length;
    const statistics = (): Statistics[] => {
      monitor.progress(0.97, 'Writing');
      const groups = held ?? loadStatistics(cache, source.handleOf(input, DENSE));
      held = --uses > 0 ? groups : undefined;
      return groups;
    };
    return input.layers.flatMap(({ name, cols, groups }): TensorEntry[] => [
      {
        name: name + GRAM_SUFFIX,
        dtype: 'F32',
        shape: groups > 1 ? [groups, cols, cols] : [cols, cols],
        data: () => statistics().map(({ gram }) => gram.data),
      },
      { name: name + SUMS_SUFFIX, dtype: 'F32', shape: [groups, 2 + cols], data: () => statistics().map(sumsOf) },
    ]);
  });
  const metadata = { [VERSION_KEY]: String(STATISTICS_VERSION) };
  await writeAtomically(path, (partial) => writeSafetensors(partial, entries, metadata));
  return layers.map(({ name }) => name);
}
