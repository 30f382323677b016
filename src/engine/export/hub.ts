// A model as Hugging Face lays it out: safetensors files, config.json, and the files that go with them.
import { basename, join } from 'node:path';
import { decodeText } from '../../base/text';
import type { Checkpoint } from '../../formats/checkpoint';
import { isGguf } from '../../formats/gguf/read';
import { CONFIG_FILE, companionFiles, editedJson, indexFileName, WEIGHTS_FILE } from '../../formats/model-folder';
import { copiedFile, entryBytes, jsonFile, type OutputFile, type TensorEntry, textFile } from '../../formats/output';
import { isPacked } from '../../formats/packed/read';
import { isSafetensors } from '../../formats/safetensors/read';
import { safetensorsFile } from '../../formats/safetensors/write';
import { findStorageType } from '../../formats/storage-types';
import { copyEntry } from '../../formats/stored';
import { hasViews, readView, type View } from '../../formats/views';
import type { Model, ModelTensor } from '../../models/model';
import { type Hub, TORCH_TYPES, toHub } from './convert/to-hub';
import type { ExportJob, OutputFolder } from './layout';
import { asStored, encodedEntry, type Placement, unreadable, untouchedBytes } from './placement';

type Config = Checkpoint['config'];

/** The tensors that are written for one of the model's. */
export type EntriesOf = (placement: Placement) => readonly TensorEntry[];

/** Transformers refuses a file whose metadata names no framework. */
export const TORCH_METADATA = { format: 'pt' };

export function moduleOf(weight: string): string {
  return weight.replace(/\.weight$/, '');
}

function ownHub({ checkpoint: { folder, files, config }, tensors }: Model): Hub {
  const copies = (from: string): [string, OutputFile][] =>
    companionFiles(from, files).map((name) => [name, copiedFile(join(from, name))]);
  return { placements: tensors.map(asStored), config, companions: new Map(folder ? copies(folder) : []), warnings: [] };
}

/** The model as it is, or converted from GGUF. One that cannot be converted keeps GGUF's names, with a warning. */
export function hubOf({ model, warn }: ExportJob): Hub {
  const hub = isGguf(model.checkpoint) ? toHub(model) : ownHub(model);
  if (typeof hub !== 'string') {
    hub.warnings.forEach(warn);
    return hub;
  }
  warn(`The tensors keep GGUF's names and layout, since the model cannot become a Hugging Face folder: ${hub}`);
  return ownHub(model);
}

export function whyNoSafetensors(model: Model): string | undefined {
  return unreadable(model, isSafetensors(model.checkpoint));
}

/** Why the model cannot be written as a folder that Transformers loads. */
export function whyNoFolder(model: Model): string | undefined {
  const { checkpoint } = model;
  const converted = isGguf(checkpoint) && toHub(model);
  if (typeof converted === 'string') return `The model cannot become a Hugging Face folder: ${converted}`;
  const described = converted || (checkpoint.folder && checkpoint.format !== 'onnx');
  return described
    ? unreadable(model, false)
    : `The format needs a Hugging Face model, with ${CONFIG_FILE} beside its weights.`;
}

/** True if the user opened more than a single file, or a GGUF file that can become a folder. */
export function isFolder(model: Model): boolean {
  const { path, files, format } = model.checkpoint;
  if (format === 'gguf') return typeof toHub(model) !== 'string';
  if (format === 'safetensors' && isPacked(model.checkpoint)) return model.checkpoint.folder !== undefined;
  return (format === 'safetensors' || format === 'pytorch') && (files.length > 1 || files[0] !== path);
}

/** The tensor's own type if it is a plain float, else the one that the model computes in. */
export function floatTypeOf({ dtype }: ModelTensor, hub: Hub): string {
  const computed = [...TORCH_TYPES].find(([, name]) => name === (hub.config.dtype ?? hub.config.torch_dtype));
  return hub.dtype ?? (TORCH_TYPES.has(dtype) ? dtype : (computed?.[0] ?? 'F32'));
}

/** Whole numbers from a checkpoint that gives them only as floats. */
function integerEntry({ model }: ExportJob, { name, shape, source }: Placement): TensorEntry {
  const width = findStorageType(source.dtype)?.blockBytes;
  const data = (): Uint8Array => {
    const wide = new Uint8Array(BigInt64Array.from(model.checkpoint.readFloats(source.name), BigInt).buffer);
    return wide.filter((_, index) => index % 8 < (width ?? 8));
  };
  return { name, dtype: width ? source.dtype : 'I64', shape, data };
}

function viewOf({ checkpoint }: Model, name: string): View | undefined {
  const files = hasViews(checkpoint) ? checkpoint.viewFiles : [];
  return files.flatMap(({ views }) => views).find((view) => view.name === name);
}

/** The tensor's dense equivalent; byte for byte if it is untouched, also if it is quantized and `keepsQuantized`. */
export function denseEntries(job: ExportJob, placement: Placement, hub: Hub, keepsQuantized = false): TensorEntry[] {
  const { source, name } = placement;
  const stored = untouchedBytes(job, placement) ?? [];
  const dtype = floatTypeOf(source, hub);
  if (stored.length > 1 && keepsQuantized) return stored.map(copyEntry);
  const copies = isSafetensors(job.model.checkpoint) || !source.real || source.dtype === dtype;
  if (stored.length === 1 && copies) return [{ ...copyEntry(stored[0]), name }];
  const view = copies && !job.results.names.has(source.name) ? viewOf(job.model, source.name) : undefined;
  if (view) return [{ name, dtype: view.dtype, shape: view.shape, data: () => readView(view) }];
  return [source.real ? encodedEntry(job, placement, dtype) : integerEntry(job, placement)];
}

/** The config of a model none of whose weights is stored quantized any more. */
export function withoutQuantization({ checkpoint }: Model, config: Config): Config {
  if (!checkpoint.tensors.some(({ name }) => (checkpoint.storedAs?.(name)?.length ?? 0) > 1)) return config;
  const { quantization_config: _, compression_config: __, ...rest } = config;
  return rest;
}

/** The weights files by name, with each tensor in the shard that it came from, and the index of several. */
export function weightFiles({ checkpoint }: Model, hub: Hub, entriesOf: EntriesOf): OutputFolder {
  const shards = isSafetensors(checkpoint) ? checkpoint.shards : [];
  if (shards.length < 2) {
    const name =
      shards.length === 1 && checkpoint.path !== checkpoint.files[0] ? basename(checkpoint.files[0]) : WEIGHTS_FILE;
    const metadata = shards.length === 1 ? shards[0].metadata : TORCH_METADATA;
    return new Map([[name, safetensorsFile(hub.placements.flatMap(entriesOf), metadata)]]);
  }
  const files: OutputFolder = new Map();
  const homes: [string, string][] = [];
  let totalSize = 0;
  for (const { file, metadata } of shards) {
    const entries = hub.placements
      .filter(({ source }) => checkpoint.storedAs?.(source.name)?.[0].file === file)
      .flatMap(entriesOf);
    files.set(basename(file.path), safetensorsFile(entries, metadata));
    for (const entry of entries) {
      homes.push([entry.name, basename(file.path)]);
      totalSize += entryBytes(entry);
    }
  }
  const index = { metadata: { total_size: totalSize }, weight_map: Object.fromEntries(homes) };
  return files.set(indexFileName(basename(shards[0].file.path)), jsonFile(index));
}

/** The whole folder. config.json is edited only if `config` is not the model's own. */
export function hubFolder(model: Model, hub: Hub, config: Config, entriesOf: EntriesOf): OutputFolder {
  const folder = new Map([...hub.companions, ...weightFiles(model, hub, entriesOf)]);
  const original = hub.companions.get(CONFIG_FILE);
  if (config === hub.config || !original) return folder;
  const text = decodeText(Buffer.concat([...original.chunks()]), CONFIG_FILE);
  return folder.set(CONFIG_FILE, textFile(editedJson(text, hub.config, config)));
}
