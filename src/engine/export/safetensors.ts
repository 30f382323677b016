// Each result's dense equivalent, in a file or folder laid out as the checkpoint is.
import type { Checkpoint } from '../../formats/checkpoint';
import type { OutputFile } from '../../formats/output';
import type { Hub } from './convert/to-hub';
import type { Exporter } from './exporter';
import {
  denseEntries,
  type EntriesOf,
  hubFolder,
  hubOf,
  isFolder,
  moduleOf,
  weightFiles,
  whyNoSafetensors,
  withoutQuantization,
} from './hub';
import { type ExportJob, laidOutBy, type OutputFolder } from './layout';

/** The lists in which compressed-tensors, Transformers' FP8 and vLLM's FP8 look for layers that are not quantized. */
function exemptionKeys(method: unknown): string[] {
  return method === 'compressed-tensors' ? ['ignore'] : ['modules_to_not_convert', 'ignored_layers'];
}

/** Tells the loader which layers of a quantized checkpoint now hold plain floats. */
function configAfter({ model, results, note }: ExportJob, { config }: Hub): Checkpoint['config'] {
  const quantized = model.tensors
    .map(({ name }) => name)
    .filter((name) => (model.checkpoint.storedAs?.(name)?.length ?? 0) > 1);
  const changed = quantized.filter((name) => results.names.has(name));
  for (const name of changed) note('Results for quantized layers were written as plain floats, which are larger', name);
  if (changed.length === 0 || !config.quantization_config) return config;
  if (changed.length === quantized.length) return withoutQuantization(model, config);
  const settings: Record<string, unknown> = { ...config.quantization_config };
  const modules = changed.map(moduleOf);
  for (const key of exemptionKeys(settings.quant_method)) {
    settings[key] = [settings[key] ?? 'lm_head', modules].flat();
  }
  return { ...config, quantization_config: settings };
}

function layOut(job: ExportJob): OutputFile | OutputFolder {
  const hub = hubOf(job);
  const config = configAfter(job, hub);
  const entriesOf: EntriesOf = (placement) => denseEntries(job, placement, hub, true);
  if (isFolder(job.model)) return hubFolder(job.model, hub, config, entriesOf);
  const [file] = weightFiles(job.model, hub, entriesOf).values();
  return file;
}

export const safetensors: Exporter = {
  id: 'safetensors',
  title: 'safetensors, dense',
  loadedBy: 'Transformers and PyTorch',
  caveat: 'Every weight is stored, zeros too, so the model is no smaller and no faster than before.',
  extension: (model) => (isFolder(model) ? '' : '.safetensors'),
  refuse: whyNoSafetensors,
  ...laidOutBy(layOut),
};
