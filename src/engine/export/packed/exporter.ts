// Any model with its results at their true size, in one safetensors file that SparseLens opens again.
import { dirname, join } from 'node:path';
import { isGguf } from '../../../formats/gguf/read';
import { ggufFile } from '../../../formats/gguf/write';
import { CONFIG_FILE, companionFiles } from '../../../formats/model-folder';
import { withFloats, withTensors } from '../../../formats/onnx/edit';
import type { TensorProto } from '../../../formats/onnx/proto';
import { isOnnx, type OnnxCheckpoint } from '../../../formats/onnx/read';
import { dtypeOf, payloadOf } from '../../../formats/onnx/values';
import { chunksOfPieces } from '../../../formats/onnx/wire';
import { Wiring } from '../../../formats/onnx/wiring';
import { LEAST_EXTERNAL_BYTES, onnxFile } from '../../../formats/onnx/write';
import { copiedFile, entryBytes, jsonFile, type OutputFile, type TensorEntry } from '../../../formats/output';
import { isCarried } from '../../../formats/packed/carried';
import {
  ENTRIES,
  MANIFEST_KEY,
  type Manifest,
  type PackedTensor,
  VERSION,
  VERSION_KEY,
} from '../../../formats/packed/manifest';
import { isPacked } from '../../../formats/packed/read';
import { safetensorsFile } from '../../../formats/safetensors/write';
import { bytesOf, findStorageType } from '../../../formats/storage-types';
import { copyEntry } from '../../../formats/stored';
import type { ModelTensor } from '../../../models/model';
import { TORCH_TYPES } from '../convert/to-hub';
import type { Exporter } from '../exporter';
import { denseEntries, withoutQuantization } from '../hub';
import { type ExportJob, laidOutBy } from '../layout';
import { refuseOnnx } from '../onnx/exporters';
import { asStored, unreadable, untouchedBytes } from '../placement';
import { layerEntries, layerInfo } from './layer';

interface Item {
  readonly tensor: PackedTensor;
  readonly entries: readonly TensorEntry[];
}

function bytesEntry(name: string, file: OutputFile): TensorEntry {
  return { name, dtype: 'U8', shape: [file.bytes], data: () => file.chunks() };
}

/** A tensor as it is stored. One of a type that safetensors lacks becomes plain bytes. */
function plainItem(entry: TensorEntry): Item {
  const { name, dtype, shape } = entry;
  const bytes = entryBytes(entry);
  const kind = findStorageType(dtype)?.kind;
  const typed = (kind === 'float' || kind === 'integer') && bytes === bytesOf(dtype, shape);
  const stored = { ...entry, ...(!typed && { dtype: 'U8', shape: [bytes] }), name: ENTRIES.tensor + name };
  return { tensor: { name, dtype, shape: [...shape] }, entries: [stored] };
}

/** The tensor's result, or the layer that it already is in a packed checkpoint. */
function layerItem(job: ExportJob, name: string, dtype: string): Item | undefined {
  const { model, results } = job;
  const earlier = isPacked(model.checkpoint) ? model.checkpoint.packedLayers.get(name) : undefined;
  if (!results.names.has(name) && !earlier) return undefined;
  const source = model.tensor(name);
  const tensor = { name, dtype, shape: [...source.shape] };
  if (earlier && !results.names.has(name))
    return { tensor: { ...tensor, layer: earlier.layer }, entries: earlier.parts.map(copyEntry) };
  const layer = layerInfo(source, results.get(name));
  return { tensor: { ...tensor, layer }, entries: layerEntries(job, name, dtype, layer) };
}

/** Weights that are stored as codes beside their scales are decoded, since a packed file has no such pairs. */
function itemOf(job: ExportJob, tensor: ModelTensor, half: string): Item {
  const { config } = job.model.checkpoint;
  const dtype = TORCH_TYPES.has(tensor.dtype) ? tensor.dtype : half;
  const layer = layerItem(job, tensor.name, dtype);
  if (layer) return layer;
  const placement = asStored(tensor);
  const stored = untouchedBytes(job, placement);
  if (stored?.length === 1) return plainItem(copyEntry(stored[0]));
  return plainItem(
    denseEntries(job, placement, { placements: [], config, companions: new Map(), warnings: [], dtype })[0],
  );
}

/** The graph without its larger tensors' values, and those tensors. */
function onnxItems(job: ExportJob, checkpoint: OnnxCheckpoint): { items: Item[]; graph: TensorEntry } {
  const proto = withFloats(checkpoint, job.results.names, () => new Float32Array());
  const emptied = new Map<string, TensorProto>();
  const items = [...new Wiring(proto.graph).tensors].flatMap(([name, tensor]) => {
    const [dtype, payload] = [dtypeOf(tensor), payloadOf(tensor)];
    const layer = layerItem(job, name, dtype);
    if (!layer && payload.bytes < LEAST_EXTERNAL_BYTES) return [];
    emptied.set(name, { name, dims: tensor.dims, dataType: tensor.dataType });
    return (
      layer ??
      plainItem({ name, dtype, shape: tensor.dims, bytes: payload.bytes, data: () => chunksOfPieces([payload]) })
    );
  });
  return { items, graph: bytesEntry(ENTRIES.onnx, onnxFile({ ...proto, graph: withTensors(proto.graph, emptied) })) };
}

function carriedEntries({ model }: ExportJob): TensorEntry[] {
  const { checkpoint } = model;
  if (isGguf(checkpoint)) {
    const keys = checkpoint.keys.filter(({ name }) => !name.startsWith('split.'));
    return [bytesEntry(ENTRIES.gguf, ggufFile(keys, []))];
  }
  // An ONNX model runs without a config.json, but may still have a tokenizer or its images' settings beside it.
  const { config, folder = isOnnx(checkpoint) ? dirname(checkpoint.files[0]) : undefined } = checkpoint;
  if (!folder) return [];
  const plain = withoutQuantization(model, config);
  const fileOf = (name: string): OutputFile =>
    name === CONFIG_FILE && plain !== config ? jsonFile(plain) : copiedFile(join(folder, name));
  return companionFiles(folder, checkpoint.files)
    .filter(isCarried)
    .map((name) => bytesEntry(ENTRIES.file + name, fileOf(name)));
}

function layOut(job: ExportJob): OutputFile {
  const { checkpoint, tensors } = job.model;
  const onnx = isOnnx(checkpoint) ? onnxItems(job, checkpoint) : undefined;
  // The type that quantized tensors take when they change.
  const half = !isGguf(checkpoint) && tensors.some(({ dtype }) => dtype === 'BF16') ? 'BF16' : 'F16';
  const items = onnx?.items ?? tensors.map((tensor) => itemOf(job, tensor, half));
  const source = onnx ? 'onnx' : isGguf(checkpoint) ? 'gguf' : 'safetensors';
  const manifest: Manifest = { source, tensors: items.map(({ tensor }) => tensor) };
  const entries = [...carriedEntries(job), ...(onnx ? [onnx.graph] : []), ...items.flatMap((item) => item.entries)];
  return safetensorsFile(entries, { [VERSION_KEY]: String(VERSION), [MANIFEST_KEY]: JSON.stringify(manifest) });
}

export const packed: Exporter = {
  id: 'packed',
  shrinks: true,
  title: 'SparseLens packed',
  loadedBy: 'SparseLens',
  caveat: 'Every result at its true size. To run it elsewhere, export it again.',
  extension: () => '.safetensors',
  refuse: (model, plan) => (isOnnx(model.checkpoint) ? refuseOnnx(model, plan) : unreadable(model, true)),
  ...laidOutBy(layOut),
};
