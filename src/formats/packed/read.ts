// A packed file, presented as the checkpoint that it was made from, with each layer's dense equivalent.
import { InputError } from '../../base/errors';
import { checkJsonSize, decodeText, parseJson } from '../../base/text';
import { decodeInto } from '../../linalg/codec';
import type { Checkpoint, StoredTensor } from '../checkpoint';
import { readGgufPart } from '../gguf/header';
import type { GgufKey } from '../gguf/values';
import { InputFile } from '../input-file';
import { CONFIG_FILE } from '../model-folder';
import { EXTERNAL } from '../onnx/external';
import { allTensors } from '../onnx/nodes';
import { decodeModel, type TensorProto } from '../onnx/proto';
import { MOST_MODEL_BYTES, onnxContents } from '../onnx/read';
import { deferred } from '../onnx/values';
import type { Deferred } from '../onnx/wire';
import { Wiring } from '../onnx/wiring';
import type { Shard } from '../safetensors/header';
import type { SafetensorsCheckpoint } from '../safetensors/read';
import { bytesOf, countOf } from '../storage-types';
import { isMissing, sourceOf, type TensorSource, tensorAccess } from '../stored';
import { CarriedFolder, isCarried } from './carried';
import { faultOfLayer, type Parts, unpackLayer, valueTypeOf } from './layers';
import {
  ENTRIES,
  type LayerInfo,
  MANIFEST,
  MANIFEST_KEY,
  type Manifest,
  type PackedTensor,
  partEntry,
  partsOfLayer,
  VERSION,
  VERSION_KEY,
} from './manifest';

export interface PackedLayer {
  readonly layer: LayerInfo;
  readonly parts: readonly StoredTensor[];
}

export interface PackedCheckpoint extends Checkpoint {
  /** Those that can be read, by name. */
  readonly packedLayers: ReadonlyMap<string, PackedLayer>;
}

export function isPacked(checkpoint: Checkpoint): checkpoint is PackedCheckpoint {
  return 'packedLayers' in checkpoint;
}

/** The format of the file that was opened. A packed checkpoint's `format` is that of the model inside. */
export function formatIdOf(checkpoint: Checkpoint): string {
  return isPacked(checkpoint) ? 'packed' : checkpoint.format;
}

const MOST_CONFIG_BYTES = 100_000_000;

function manifestOf({ file, metadata }: Shard): Manifest {
  const version = metadata?.[VERSION_KEY];
  if (version !== String(VERSION)) {
    throw new InputError(
      `${file.path} is a packed file of version ${version}, and this SparseLens reads up to ${VERSION}. Update it.`,
    );
  }
  const { data } = MANIFEST.safeParse(parseJson(String(metadata?.[MANIFEST_KEY]), `The manifest of ${file.path}`));
  if (!data) throw new InputError(`${file.path} is not a valid packed file: its manifest is damaged.`);
  return data;
}

/** The entries of one packed file. */
class Container {
  readonly manifest: Manifest;
  readonly entries: ReadonlyMap<string, StoredTensor>;
  readonly layers = new Map<string, PackedLayer>();
  /** The rows of a layer tend to be read in turn. */
  private last?: { tensor: PackedTensor; bytes: Uint8Array };

  constructor(readonly shard: Shard) {
    this.manifest = manifestOf(shard);
    this.entries = new Map(shard.tensors.map((entry) => [entry.name, entry]));
  }

  whole(name: string, most = Infinity): StoredTensor {
    const entry = this.entries.get(name);
    if (entry && !isMissing(entry) && entry.bytes <= most) return entry;
    throw new InputError(
      `${this.shard.file.path} is a truncated or damaged packed file: it lacks all or part of ${name}.`,
    );
  }

  read(name: string, most: number): Uint8Array {
    const { file, offset, bytes } = this.whole(name, most);
    return file.read(offset, bytes);
  }

  /** The tensor as a checkpoint presents it, and its bytes as the source format would store them. */
  open(tensor: PackedTensor): { source: TensorSource; data: Deferred } {
    const { name, dtype, shape, layer } = tensor;
    if (!layer) {
      const stored = { ...this.whole(ENTRIES.tensor + name), name, dtype, shape };
      const read = (start: number, length: number): Uint8Array => stored.file.read(stored.offset + start, length);
      return { source: sourceOf(stored), data: { bytes: stored.bytes, read } };
    }
    const parts: Parts = (part) => this.entries.get(partEntry(part, name));
    const fault = faultOfLayer(tensor, layer, parts);
    const stored = fault
      ? []
      : [...partsOfLayer(layer, valueTypeOf(dtype)).keys()].flatMap((part) => parts(part) ?? []);
    if (!fault) this.layers.set(name, { layer, parts: stored });
    const data = deferred(fault ? 0 : bytesOf(dtype, shape), () => {
      if (fault) return new Uint8Array();
      if (this.last?.tensor !== tensor) this.last = { tensor, bytes: unpackLayer(tensor, layer, parts) };
      return this.last.bytes;
    });
    const read = (values: Float32Array, start: number): unknown =>
      decodeInto(
        values,
        dtype,
        data.read(bytesOf(dtype, [start * countOf(shape.slice(1))]), bytesOf(dtype, [values.length])),
      );
    const bytes = stored.reduce((sum, part) => sum + part.bytes, 0);
    return { source: { name, dtype, shape, bytes, real: true, fault, read }, data };
  }
}

function onnxOf(path: string, container: Container): ReturnType<typeof onnxContents> {
  const proto = decodeModel(container.read(ENTRIES.onnx, MOST_MODEL_BYTES), `The graph in ${path}`);
  if (allTensors(proto).some(({ dataLocation }) => dataLocation === EXTERNAL)) {
    throw new InputError(`${path} is not a valid packed file: its graph refers to other files.`);
  }
  const { tensors } = new Wiring(proto.graph);
  const lost = new Map<TensorProto, string>();
  for (const packed of container.manifest.tensors) {
    const tensor = tensors.get(packed.name);
    if (!tensor) continue;
    const { source, data } = container.open(packed);
    Object.assign(tensor, { rawData: undefined, deferredData: data });
    if (packed.layer && source.fault) lost.set(tensor, source.fault);
  }
  return onnxContents(path, proto, lost);
}

function ggufKeysOf(container: Container): GgufKey[] {
  const header = new InputFile(container.shard.file.path, container.whole(ENTRIES.gguf));
  try {
    return readGgufPart(header).keys.map((key) => {
      const record = key.record();
      return { ...key, record: () => record };
    });
  } finally {
    header.close();
  }
}

function configOf(container: Container): Checkpoint['config'] {
  const name = ENTRIES.file + CONFIG_FILE;
  if (!container.entries.has(name)) return {};
  const source = `${CONFIG_FILE} in ${container.shard.file.path}`;
  const text = decodeText(container.read(name, MOST_CONFIG_BYTES), source);
  checkJsonSize(text, source);
  return Object(parseJson(text, source));
}

function openPacked({ path, files, shards: [shard], close }: SafetensorsCheckpoint): PackedCheckpoint {
  const container = new Container(shard);
  const { source, tensors } = container.manifest;
  const contents =
    source === 'onnx'
      ? onnxOf(path, container)
      : tensorAccess(
          path,
          tensors.map((tensor) => container.open(tensor).source),
        );
  const carried = [...container.entries.keys()].filter(
    (name) => name.startsWith(ENTRIES.file) && isCarried(name.slice(ENTRIES.file.length)),
  );
  const folder = new CarriedFolder(
    new Map(carried.map((name) => [name.slice(ENTRIES.file.length), container.whole(name)])),
  );
  const keys = source === 'gguf' ? ggufKeysOf(container) : undefined;
  return {
    ...contents,
    ...(keys && { keys }),
    format: source,
    path,
    files,
    config: keys ? Object.fromEntries(keys.map(({ name, value }) => [name, value])) : configOf(container),
    packedLayers: container.layers,
    get folder() {
      return folder.path;
    },
    close() {
      folder.remove();
      close();
    },
  };
}

/** The checkpoint itself, unless it is a packed file. */
export function unpacked(checkpoint: SafetensorsCheckpoint): Checkpoint {
  if (checkpoint.shards[0].metadata?.[VERSION_KEY] === undefined) return checkpoint;
  try {
    return openPacked(checkpoint);
  } catch (error) {
    checkpoint.close();
    throw error;
  }
}
